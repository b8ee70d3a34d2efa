"""What is within a `Model`: patients' summaries, the options that pool them, and what is learnt from those."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError, listing, warn
from ecogscale.kernels.smoothing import Pairs
from ecogscale.preprocess.references import check_references
from ecogscale.schema import XYZ, Attrs
from ecogscale.supereeg.correlations import Summary
from ecogscale.supereeg.estimators import DistanceEstimator, Estimator, HierarchicalEstimator, PaperEstimator
from ecogscale.supereeg.expectation import record_of
from ecogscale.supereeg.experts import METHOD_VERSION, RECIPES
from ecogscale.supereeg.model_store import flatten, unflatten
from ecogscale.supereeg.options import ModelOptions
from ecogscale.supereeg.stacking import learn
from ecogscale.supereeg.trend import FIELD_WIDTHS, residual_pairs
from ecogscale.tasks import compute

_PAPER_WIDTH = 20.0
_LEARNT = {"blends": ("left_out", "regime", "expert"), "gains": ("width",)}


def _in_effect(options: ModelOptions) -> ModelOptions:
    """The model's own options, with a width if and only if the estimator has one."""
    if options.width and options.estimator != "paper":
        warn(f"width is the paper estimator's, and has no effect on the {options.estimator} one.")
    own = options.model_dump(include=set(ModelOptions.model_fields))
    own["width"] = (options.width or _PAPER_WIDTH) if options.estimator == "paper" else None
    return ModelOptions(**own)


class Fitted:
    """It is tuned when its `estimator` or its stored form is first needed."""

    def __init__(self, summaries: Mapping[str, Summary], options: ModelOptions) -> None:
        if not summaries:
            raise InputError("A model needs at least one patient.")
        if not options.mix_references:
            check_references((patient, summary.reference) for patient, summary in summaries.items())
        if len(bands := {summary.band for summary in summaries.values()}) > 1:
            raise InputError(f"A model is of one band, but these patients hold {listing(sorted(bands))}.")
        self.summaries, self.options = dict(sorted(summaries.items())), _in_effect(options)
        [self.band] = bands
        self.version, self.recipe = METHOD_VERSION, RECIPES[METHOD_VERSION]
        self._learnt: dict[str, np.ndarray] = {}
        self._record: np.ndarray | None = None

    @classmethod
    def from_stored(cls, stored: xr.Dataset) -> "Fitted":
        fitted = cls(unflatten(stored), ModelOptions(**stored.attrs["settings"]))
        if (version := stored.attrs["method_version"]) in RECIPES:
            fitted.version, fitted.recipe = version, RECIPES[version]
            fitted._learnt = {name: stored[name].values for name in _LEARNT if name in stored}
            fitted._record = stored["record"].values if "record" in stored else None
        return fitted

    def stored(self) -> xr.Dataset:
        learnt = {name: (_LEARNT[name], values) for name, values in self.tune().items()}
        stored = (
            flatten(self.summaries)
            .assign(learnt)
            .assign(record=(("patient", "term", "equation"), self.record()))
        )
        return stored.assign_attrs(settings=self.options.model_dump(), method_version=self.version)

    def record(self, *, here: bool = False) -> np.ndarray:
        """What the estimator reaches in each patient, for `Expectation`. With `here`, no worker is given a task."""
        if self._record is None:
            work = record_of(self.summaries, self.estimator)
            self._record = (
                work.compute(scheduler="synchronous") if here else compute("calibrating", [work])[0]
            )
        return self._record

    def of_patients(self, patients: Iterable[str]) -> "Fitted":
        return Fitted({patient: self.summaries[patient] for patient in patients}, self.options)

    @property
    def electrodes(self) -> pd.DataFrame:
        tables = [s.electrodes.assign(patient=patient) for patient, s in self.summaries.items()]
        return pd.concat(tables, ignore_index=True)[["patient", "channel", *XYZ]]

    @property
    def parameters(self) -> Attrs:
        return self.options.model_dump() | {"band": self.band}

    @cached_property
    def pairs(self) -> dict[str, Pairs]:
        return {p: summary.pairs(self.options.session_weights) for p, summary in self.summaries.items()}

    def tune(self) -> dict[str, np.ndarray]:
        """What the estimator learns from the patients, which is computed once."""
        if self.options.estimator == "hierarchical" and not self._learnt:
            self._learnt = learn(
                self.recipe, self.summaries, {p: residual_pairs(own) for p, own in self.pairs.items()}
            )
        return self._learnt

    @cached_property
    def estimator(self) -> Estimator:
        return self._estimator_with(self.tune())

    def untuned_estimator(self) -> Estimator:
        """With the cohort residual's widths counting equally, for comparing many small models' correlations."""
        gains = np.full(len(FIELD_WIDTHS), 1 / len(FIELD_WIDTHS))
        return self._estimator_with({"blends": np.zeros(len(self.summaries) + 1), "gains": gains})

    def _estimator_with(self, learnt: dict[str, np.ndarray]) -> Estimator:
        if self.options.estimator == "hierarchical":
            return HierarchicalEstimator(self.pairs, self.recipe, learnt["blends"], learnt["gains"])
        if self.options.width is not None:
            return PaperEstimator(self.pairs, self.options.width)
        return DistanceEstimator(self.pairs)
