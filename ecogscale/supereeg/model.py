"""A SuperEEG model, which is its patients' summaries and so is exact at any location."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ecogscale.errors import InputError, check_choice, check_positive, listing, warn
from ecogscale.kernels.smoothing import Pairs
from ecogscale.schema import REFERENCES, XYZ, as_positions
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.location import Location, PathLike
from ecogscale.store.results import provenance, read_dataset, write_dataset
from ecogscale.supereeg.estimators import DistanceEstimator, Estimator, HierarchicalEstimator, PaperEstimator
from ecogscale.supereeg.model_store import flatten, unflatten
from ecogscale.supereeg.stacking import learn
from ecogscale.supereeg.summaries import Summary, summarise, summary_from_correlations
from ecogscale.supereeg.trend import FIELD_WIDTHS, residual_pairs
from ecogscale.tasks import even_chunks, lazy_array, shared, symmetric_array

ESTIMATORS = ("hierarchical", "paper", "distance")
METHOD_VERSION = 1  # Raise it when the same summaries would be tuned differently.
_PAPER_WIDTH = 20.0
_LEARNT = {"blends": ("left_out", "regime", "expert"), "gains": ("width",)}
_TILE = 1100  # locations


@dataclass(frozen=True)
class Settings:
    estimator: str = "hierarchical"
    width: float | None = None
    session_weights: str = "equal"
    mix_references: bool = False

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)
        if self.width is not None:
            check_positive("width", self.width)
            if self.estimator != "paper":
                warn(f"width is the paper estimator's, and has no effect on the {self.estimator} one.")
        object.__setattr__(
            self, "width", float(self.width or _PAPER_WIDTH) if self.estimator == "paper" else None
        )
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
        if len(bands := {summary.band for summary in summaries.values()}) > 1:
            raise InputError(f"A model is of one band, but these patients hold {listing(sorted(bands))}.")
        self._summaries, self._settings = dict(sorted(summaries.items())), settings

    @classmethod
    def from_correlations(
        cls,
        patients: Mapping[str, tuple[ArrayLike, ArrayLike]],
        *,
        estimator: str = "hierarchical",
        width: float | None = None,
        reference: str = "referential",
    ) -> "Model":
        """A model from each patient's ``(xyz, correlation)``; a stack of matrices stands for sessions."""
        check_choice("reference", reference, REFERENCES)
        summaries = {str(p): summary_from_correlations(p, given, reference) for p, given in patients.items()}
        return cls(summaries, Settings(estimator, width))._tuned()

    @classmethod
    def load(cls, path: PathLike) -> "Model":
        stored = read_dataset(Location.of(path), "model", lazy=False)
        model = cls(unflatten(stored), Settings(**stored.attrs["settings"]))
        if "blends" in stored and stored.attrs["method_version"] == METHOD_VERSION:
            model._learnt = {name: stored[name].values for name in _LEARNT}
        return model._tuned()

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        stored = flatten(self._summaries).assign(
            {name: (_LEARNT[name], values) for name, values in self._learnt.items()}
        )
        stored.attrs = provenance({"settings": asdict(self._settings), "method_version": METHOD_VERSION})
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
        return asdict(self._settings) | {"band": next(iter(self._summaries.values())).band}

    def with_patients(self, source: "Cohort | Model") -> "Model":
        """This model and the patients of a cohort or of another model."""
        twice = set(source.patients) & set(self.patients)
        if twice:
            raise InputError(f"The model already has {listing(sorted(twice))}. Use without_patients first.")
        new = source._summaries if isinstance(source, Model) else summarise(source)
        return Model(self._summaries | new, self._settings)._tuned()

    def without_patients(self, patients: str | Iterable[str]) -> "Model":
        gone = {patients} if isinstance(patients, str) else set(patients)
        if unknown := gone - set(self.patients):
            raise InputError(f"The model has no patient {listing(unknown)}; it has {listing(self.patients)}.")
        return Model({p: s for p, s in self._summaries.items() if p not in gone}, self._settings)._tuned()

    @cached_property
    def _pairs(self) -> dict[str, Pairs]:
        return {p: summary.pairs(self._settings.session_weights) for p, summary in self._summaries.items()}

    @cached_property
    def _learnt(self) -> dict[str, np.ndarray]:
        if self._settings.estimator != "hierarchical":
            return {}
        return learn(self._summaries, {p: residual_pairs(pairs) for p, pairs in self._pairs.items()})

    def _tuned(self) -> "Model":
        """Tune now, so that nothing lazy has to later."""
        self._learnt  # noqa: B018
        return self

    def _estimator_with(self, learnt: dict[str, np.ndarray]) -> Estimator:
        if self._settings.width is not None:
            return PaperEstimator(self._pairs, self._settings.width)
        return HierarchicalEstimator(self._pairs, **learnt) if learnt else DistanceEstimator(self._pairs)

    @cached_property
    def _estimator(self) -> Estimator:
        return self._estimator_with(self._learnt)

    def _untuned_correlation(self, xyz: np.ndarray) -> np.ndarray:
        """With the cohort residual's widths counting equally, for comparing many small models."""
        even = {
            "blends": np.zeros(len(self.patients) + 1),
            "gains": np.full(len(FIELD_WIDTHS), 1 / len(FIELD_WIDTHS)),
        }
        return self._estimator_with(even if self._settings.estimator == "hierarchical" else {}).correlation(
            xyz, xyz
        )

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

    def _repr_html_(self) -> str:
        rows = [(patient, len(s.electrodes), s.reference, s.band) for patient, s in self._summaries.items()]
        table = pd.DataFrame(rows, columns=["patient", "electrodes", "reference", "band"])
        return f"<p>{repr(self)[1:-1]}</p>{table.to_html(index=False, max_rows=12)}"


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
    estimator: str = "hierarchical",
    width: float | None = None,
    session_weights: str = "equal",
    mix_references: bool = False,
) -> Model:
    """Build a model from the good channels of a cohort, reading each recording once.

    Parameters
    ----------
    estimator
        ``"hierarchical"``, which tunes itself; ``"paper"``, exactly as Owen et al.; or ``"distance"``, a
        plain curve of correlation against distance.
    width
        For the paper's estimator, λ of the weights exp(−d²/λ): by default 20 square millimetres.
    session_weights
        ``"equal"``, as in the paper, or ``"duration"``, as in its authors' toolbox.
    mix_references
        Pool bipolar recordings with others, which is otherwise refused.
    """
    return untuned_model(cohort, Settings(estimator, width, session_weights, mix_references))._tuned()


def untuned_model(cohort: Cohort, settings: Settings) -> Model:
    settings.check_references((session.patient, session.reference) for session in sessions_of(cohort))
    return Model(summarise(cohort), settings)
