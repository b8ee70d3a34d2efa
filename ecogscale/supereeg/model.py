"""A SuperEEG model, which is its patients' summaries and so is exact at any location."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ecogscale.errors import InputError, check_choice, check_positive, listing
from ecogscale.schema import REFERENCES, XYZ, as_positions
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.location import Location, PathLike
from ecogscale.store.results import read_dataset, write_dataset
from ecogscale.supereeg.model_store import flatten, unflatten
from ecogscale.supereeg.paper import PaperEstimator
from ecogscale.supereeg.summaries import Summary, summarise, summary_from_correlations
from ecogscale.tasks import even_chunks, lazy_array, shared, symmetric_array

ESTIMATORS = ("paper",)
_TILE = 1100  # locations


@dataclass(frozen=True)
class Settings:
    estimator: str
    width: float
    session_weights: str = "equal"
    mix_references: bool = False

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_positive("width", self.width)
        check_choice("session_weights", self.session_weights, ("equal", "duration"))

    def check_references(self, references: Iterable[tuple[str, str]]) -> None:
        kinds = {patient: reference == "bipolar" for patient, reference in references}
        if len(set(kinds.values())) > 1 and not self.mix_references:
            bipolar, others = ([p for p in kinds if kinds[p] == kind] for kind in (True, False))
            raise InputError(
                f"Patients {listing(bipolar)} are bipolar and {listing(others)} are not, and the two kinds "
                "correlate differently. Preprocess with --reference bipolar, select one kind, or pool them "
                "all the same with mix_references (--mix-references)."
            )


class Model:
    """How activity correlates between any two places in the brain.

    Get one from `fit`, `Model.from_correlations` or `Model.load`. A model never changes: gaining or
    losing a patient gives a new one, exactly that which fitting afresh would give.
    """

    def __init__(self, summaries: Mapping[str, Summary], settings: Settings) -> None:
        if not summaries:
            raise InputError("A model needs at least one patient.")
        settings.check_references((patient, summary.reference) for patient, summary in summaries.items())
        self._summaries, self._settings = dict(sorted(summaries.items())), settings

    @classmethod
    def from_correlations(
        cls,
        patients: Mapping[str, tuple[ArrayLike, ArrayLike]],
        *,
        estimator: str = "paper",
        width: float = 20.0,
        reference: str = "referential",
    ) -> "Model":
        """A model from each patient's ``(xyz, correlation)``; a stack of matrices stands for sessions."""
        check_choice("reference", reference, REFERENCES)
        summaries = {str(p): summary_from_correlations(p, given, reference) for p, given in patients.items()}
        return cls(summaries, Settings(estimator, width))

    @classmethod
    def load(cls, path: PathLike) -> "Model":
        stored = read_dataset(Location.of(path), "model", lazy=False)
        return cls(unflatten(stored), Settings(**stored.attrs["settings"]))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        stored = flatten(self._summaries).assign_attrs(settings=asdict(self._settings))
        write_dataset(stored, Location.of(path), "model", overwrite=overwrite)

    @property
    def patients(self) -> list[str]:
        return list(self._summaries)

    @property
    def electrodes(self) -> pd.DataFrame:
        """A row for each electrode: patient, channel, x, y, z."""
        tables = [s.electrodes.assign(patient=patient) for patient, s in self._summaries.items()]
        return pd.concat(tables, ignore_index=True)[["patient", "channel", *XYZ]]

    @property
    def parameters(self) -> dict[str, Any]:
        return asdict(self._settings)

    def with_patients(self, source: "Cohort | Model") -> "Model":
        """This model and the patients of a cohort or of another model."""
        twice = set(source.patients) & set(self.patients)
        if twice:
            raise InputError(f"The model already has {listing(sorted(twice))}. Use without_patients first.")
        new = source._summaries if isinstance(source, Model) else summarise(source)
        return Model(self._summaries | new, self._settings)

    def without_patients(self, patients: str | Iterable[str]) -> "Model":
        gone = {patients} if isinstance(patients, str) else set(patients)
        if unknown := gone - set(self.patients):
            raise InputError(f"The model has no patient {listing(unknown)}; it has {listing(self.patients)}.")
        return Model({p: s for p, s in self._summaries.items() if p not in gone}, self._settings)

    @cached_property
    def _estimator(self) -> PaperEstimator:
        pairs = {p: s.pairs(self._settings.session_weights) for p, s in self._summaries.items()}
        return PaperEstimator(pairs, self._settings.width)

    def correlation(self, xyz_a: ArrayLike, xyz_b: ArrayLike | None = None) -> xr.DataArray:
        """The correlation between two sets of positions, or among one, lazily and in tiles."""
        a = as_positions(xyz_a, "xyz_a")
        b = a if xyz_b is None else as_positions(xyz_b, "xyz_b")
        context = shared("model", (self._estimator, a, b))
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
        return (
            f"<SuperEEG model: {self._settings.estimator} estimator, {len(self.patients)} patients, "
            f"{len(self.electrodes)} electrodes>"
        )


def _tile(context: Any, rows: slice, columns: slice) -> np.ndarray:
    estimator, a, b = context
    return estimator.correlation(a[rows], b[columns])


def _symmetric_tile(context: Any, rows: slice, columns: slice) -> np.ndarray:
    estimator, a, _ = context
    first = a[rows]
    return estimator.correlation(first, first if rows == columns else a[columns])


def fit(
    cohort: Cohort,
    *,
    estimator: str = "paper",
    width: float = 20.0,
    session_weights: str = "equal",
    mix_references: bool = False,
) -> Model:
    """Build a model from the good channels of a cohort, reading each recording once.

    Parameters
    ----------
    width
        λ of the weights exp(−d²/λ), in square millimetres.
    session_weights
        ``"equal"``, as in the paper, or ``"duration"``, as in its authors' toolbox.
    mix_references
        Pool bipolar recordings with others, which is otherwise refused.
    """
    settings = Settings(estimator, width, session_weights, mix_references)
    settings.check_references((session.patient, session.reference) for session in sessions_of(cohort))
    return Model(summarise(cohort), settings)
