"""A SuperEEG model, which is its patients' summaries and so is exact at any location."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ecogscale.errors import InputError, check_choice, listing
from ecogscale.preprocess.references import check_references
from ecogscale.schema import REFERENCES, XYZ, Attrs, as_positions
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.location import Location, PathLike
from ecogscale.store.results import provenance, read_dataset, write_dataset
from ecogscale.supereeg.correlations import summary_from_correlations
from ecogscale.supereeg.estimators import Estimator
from ecogscale.supereeg.fitted import Fitted
from ecogscale.supereeg.options import ModelOptions
from ecogscale.supereeg.summary import summarise_all
from ecogscale.supereeg.toolbox import Imported, ToolboxEstimator, is_toolbox_model
from ecogscale.tasks import even_chunks, lazy_array, shared, symmetric_array

_TILE = 1100  # locations
_Tiled = tuple[
    Estimator | ToolboxEstimator, np.ndarray, np.ndarray
]  # and the positions of the rows and of the columns


class Model:
    """How activity correlates between any two places in the brain.

    Get one from `fit`, `Model.from_correlations` or `Model.load`. A model never changes: gaining or
    losing a patient gives a new one, exactly that which fitting afresh would give.

    Parameters
    ----------
    fitted : object
        For ecogscale's own use.
    """

    def __init__(self, fitted: Fitted | Imported) -> None:
        if isinstance(fitted, Fitted) and fitted.tune():  # Now, so that nothing lazy has to later.
            fitted.record()
        self._fitted = fitted

    @classmethod
    def from_correlations(
        cls,
        patients: Mapping[str, tuple[ArrayLike, ArrayLike]],
        *,
        estimator: str = "hierarchical",
        width: float | None = None,
        reference: str = "referential",
    ) -> "Model":
        """Build a model from correlations that you have already.

        Parameters
        ----------
        patients : dict
            Each patient's ``(xyz, correlation)``: positions in millimetres of MNI152, and a matrix among them. A
            stack of matrices stands for sessions.
        estimator, width : str or float
            As for `fit`.
        reference : str
            ``"referential"``, ``"average"`` or ``"bipolar"``.

        Returns
        -------
        Model
            The model.
        """
        check_choice("reference", reference, REFERENCES)
        summaries = {str(p): summary_from_correlations(p, given, reference) for p, given in patients.items()}
        return cls(Fitted(summaries, ModelOptions(estimator=estimator, width=width)))

    @classmethod
    def load(cls, path: PathLike | xr.Dataset) -> "Model":
        """Open a saved model, or a ``.mo`` file of the supereeg toolbox, of which nothing is unpickled.

        Parameters
        ----------
        path : path or xarray.Dataset
            A path or an fsspec URL, or what `analyse` gave.

        Returns
        -------
        Model
            The model.
        """
        if isinstance(path, xr.Dataset):
            if "settings" not in path.attrs:
                raise InputError("Model.load takes a path, or the Dataset that supereeg.analyse returns.")
            return cls(Fitted.from_stored(path))
        if is_toolbox_model(place := Location.of(path)):
            return cls(Imported(place))
        return cls(Fitted.from_stored(read_dataset(place, "model", lazy=False)))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the model.

        Parameters
        ----------
        path : path
            A path or an fsspec URL.
        overwrite : bool
            Replace what is there, if it is of the same kind.
        """
        stored = fitted_of(self).stored()
        stored.attrs = provenance(stored.attrs)
        write_dataset(stored, Location.of(path), "model", overwrite=overwrite)

    @property
    def patients(self) -> list[str]:
        """The labels of the patients that it was learnt from."""
        return list(self._fitted.summaries)

    @property
    def electrodes(self) -> pd.DataFrame:
        """A row for each electrode: patient, channel, x, y, z."""
        return fitted_of(self).electrodes

    @property
    def parameters(self) -> Attrs:
        """The options that it was fitted with, and its band."""
        return self._fitted.parameters

    def with_patients(self, source: "Cohort | Model") -> "Model":
        """Add patients.

        Parameters
        ----------
        source : Cohort or Model
            A cohort or another model, whose patients are added.

        Returns
        -------
        Model
            A new model.
        """
        own = fitted_of(self)
        twice = set(source.patients) & set(self.patients)
        if twice:
            raise InputError(f"The model already has {listing(sorted(twice))}. Use without_patients first.")
        if (
            isinstance(source, Model)
            and fitted_of(source).options.keep_epileptic != own.options.keep_epileptic
        ):
            raise InputError(
                "The models differ in keep_epileptic, and their channels are settled. Give the cohort instead."
            )
        new = (
            fitted_of(source).summaries
            if isinstance(source, Model)
            else summarise_all(source, own.options.keep_epileptic)
        )
        return Model(Fitted(own.summaries | new, own.options))

    def without_patients(self, patients: str | Iterable[str]) -> "Model":
        """Take patients out.

        Parameters
        ----------
        patients : str or list of str
            Their labels.

        Returns
        -------
        Model
            A new model.
        """
        own = fitted_of(self)
        gone = {patients} if isinstance(patients, str) else set(patients)
        if unknown := gone - set(self.patients):
            raise InputError(f"The model has no patient {listing(unknown)}; it has {listing(self.patients)}.")
        return Model(own.of_patients(set(self.patients) - gone))

    def correlation(self, xyz_a: ArrayLike, xyz_b: ArrayLike | None = None) -> xr.DataArray:
        """Give the correlation between places.

        Parameters
        ----------
        xyz_a : array_like
            Positions in MNI152, in millimetres, as (n, 3).
        xyz_b : array_like, optional
            A second set of positions. By default it is the first.

        Returns
        -------
        xarray.DataArray
            Lazy, over (location_a, location_b).
        """
        a = as_positions(xyz_a, "xyz_a")
        b = a if xyz_b is None else as_positions(xyz_b, "xyz_b")
        context = shared("model", (self._fitted.estimator, a, b))
        chunks = even_chunks(len(a), _TILE), even_chunks(len(b), _TILE)
        if np.array_equal(a, b):
            values = symmetric_array("correlation", _symmetric_tile, chunks[0], float, context)
        else:
            values = lazy_array("correlation", _tile, chunks, float, context)
        coords = {
            f"{axis}_{side}": (f"location_{side}", xyz[:, i])
            for side, xyz in (("a", a), ("b", b))
            for i, axis in enumerate(XYZ)
        }
        return xr.DataArray(values, coords, ("location_a", "location_b"), "correlation", self.parameters)

    def __repr__(self) -> str:
        if isinstance(self._fitted, Imported):
            return f"<SuperEEG model: {self._fitted}>"
        return (
            f"<SuperEEG model: {self._fitted.options.estimator} estimator, {len(self.patients)} patients, "
            f"{len(self.electrodes)} electrodes>"
        )

    def _repr_html_(self) -> str:
        rows = [
            (patient, len(s.electrodes), s.reference, s.band) for patient, s in self._fitted.summaries.items()
        ]
        table = pd.DataFrame(rows, columns=["patient", "electrodes", "reference", "band"])
        return f"<p>{repr(self)[1:-1]}</p>{table.to_html(index=False, max_rows=12)}"


def _tile(context: _Tiled, rows: slice, columns: slice) -> np.ndarray:
    estimator, a, b = context
    return estimator.correlation(a[rows], b[columns])


def _symmetric_tile(context: _Tiled, rows: slice, columns: slice) -> np.ndarray:
    estimator, a, _ = context
    first = a[rows]
    return estimator.correlation(first, first if rows == columns else a[columns])


def content_of(model: Model) -> Fitted | Imported:
    if not isinstance(model, Model):
        raise InputError(f"model must be a supereeg.Model; got {type(model).__name__}.")
    return model._fitted


def fitted_of(model: Model) -> Fitted:
    """For whatever needs the patients' summaries."""
    content = content_of(model)
    if isinstance(content, Imported):
        raise content.refusal()
    return content


def fitted_to(cohort: Cohort, options: ModelOptions) -> Fitted:
    """What cannot be pooled is refused before any signal is read."""
    sessions = sessions_of(cohort)
    if not options.mix_references:
        check_references((session.patient, session.reference) for session in sessions)
    return Fitted(summarise_all(Cohort(sessions), options.keep_epileptic), options)
