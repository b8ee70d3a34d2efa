"""The three ways from patients' summaries to correlations and to reconstruction weights.

Each has ``correlation(a, b)``; ``predictor(observed, patient)``, a function from places to weights and
variances; and ``held_out(patient, summary, cases, own)``, each session's weights for the cases that it can answer.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecogscale.kernels.regression import pseudo_inverse, solved_among
from ecogscale.kernels.smoothing import Pairs, Smoother, without_each
from ecogscale.stats.parametric import fisher_z
from ecogscale.supereeg.cases import Cases
from ecogscale.supereeg.correlations import Observed, Summary
from ecogscale.supereeg.evidence import Evidence, Implant, View
from ecogscale.supereeg.experts import Recipe
from ecogscale.supereeg.held_out import own_experts
from ecogscale.supereeg.trend import Spacing, Trend, cohort_evidence, cohort_field, distances, residual_pairs
from ecogscale.tasks import spans

Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_TREND_PATIENTS = 8  # in a cohort of this size, the trend has half the say far from the electrodes
_TARGET_VALUES = 1 << 20  # targets × electrodes² at a time


class HeldOut(NamedTuple):
    across: np.ndarray  # weights, as (case, electrode)
    explained: np.ndarray  # the share of each target's variance that the estimator takes those to explain
    within: np.ndarray | None  # weights without the other patients, if the patient's `own` pairs were given


def _exact_at_electrodes(weights: np.ndarray, d: np.ndarray, present: np.ndarray) -> np.ndarray:
    """At an electrode's own place the answer is its recording."""
    there = (d == 0) & present
    return np.where(
        there.any(axis=-1, keepdims=True), there / np.maximum(there.sum(axis=-1, keepdims=True), 1), weights
    )


def _by_trend(observed: Observed, trend: Trend | None) -> Predictor:
    """With no trend given, the recording's own."""
    spacing = Spacing(observed.xyz)
    curve = trend or Trend.of(spacing.evidence(observed.correlation, 1 - np.eye(len(spacing.d))))
    inverse, present = np.linalg.inv(curve.among(spacing.d)), observed.everything

    def predict(xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d = distances(xyz, observed.xyz)
        weights = curve(d) @ inverse
        variance = (1 - (weights * curve(d)).sum(axis=-1)) * d.all(axis=-1)
        return _exact_at_electrodes(observed.rereferenced(weights, present), d, present), variance

    return predict


def _held_out_by_trend(
    observed: Observed, cases: Cases, trend: Trend | None
) -> tuple[np.ndarray, np.ndarray]:
    """Weights, and the variance that they explain. With no trend given, that of the electrodes which are left."""
    spacing = Spacing(observed.xyz)
    d = spacing.d
    if trend:
        toward = trend(d[cases.targets])
        weights = solved_among(np.linalg.inv(trend.among(d)), toward, cases.present)
    else:
        weights, toward = np.empty((2, *cases.present.shape))
        for span, stack in cases.stacks():
            pairs = (1 - np.eye(len(d))) * stack.present[:, :, None] * stack.present[:, None]
            each = np.broadcast_to(d, pairs.shape)
            k = Trend.of(spacing.evidence(observed.correlation, pairs)).among(each)
            weights[span], toward[span] = stack.weights(k), k[np.arange(len(k)), stack.targets]
    used = _exact_at_electrodes(
        observed.rereferenced(weights, cases.present), d[cases.targets], cases.present
    )
    return used, (weights * toward).sum(axis=1)


class PaperEstimator:
    """Owen et al. (2020), exactly."""

    def __init__(self, patients: Mapping[str, Pairs], width: float) -> None:
        self.patients, self.width = patients, width
        self.correlation = Smoother(list(patients.values()), width).correlation
        self._from_others: dict[tuple[str, bytes], np.ndarray | None] = {}

    def predictor(self, observed: Observed, _patient: str | None) -> Predictor:
        inverse = pseudo_inverse(self.correlation(observed.xyz, observed.xyz))

        def predict(xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            k = self.correlation(xyz, observed.xyz)
            return k @ inverse, 1 - (k @ inverse * k).sum(axis=1)

        return predict

    def held_out(self, patient: str, summary: Summary, cases: Cases, own: Pairs | None) -> list[HeldOut]:
        """Sessions with the same electrodes have the same weights."""
        subsets = {session.rows.tobytes(): session.rows for session in summary.sessions}
        k = self._without(patient, summary.xyz)
        within = {key: np.full((len(cases), len(rows)), np.nan) for key, rows in subsets.items()}
        for numbers, stack in self._own_models(cases, own) if own else ():
            for key, rows in subsets.items():
                which, local = cases[numbers].among(rows)
                is_whole = len(which) == len(stack) and np.array_equal(rows, np.arange(len(summary.xyz)))
                within[key][numbers[which]] = local.weights(
                    stack if is_whole else stack[np.ix_(which, rows, rows)]
                )
        found = {}
        for key, rows in subsets.items():
            which, local = cases.among(rows)
            across, toward = np.full((2, *local.present.shape), np.nan)
            if k is not None:
                across, toward = local.weights(k[np.ix_(rows, rows)]), k[np.ix_(rows[local.targets], rows)]
            found[key] = HeldOut(across, (across * toward).sum(axis=1), within[key][which] if own else None)
        return [found[session.rows.tobytes()] for session in summary.sessions]

    def _without(self, patient: str, xyz: np.ndarray) -> np.ndarray | None:
        """The other patients' model at these places. It is kept, since calibration and validation both ask for it."""
        key = patient, xyz.tobytes()
        if key not in self._from_others:
            others = [pairs for label, pairs in self.patients.items() if label != patient]
            self._from_others[key] = Smoother(others, self.width).correlation(xyz, xyz) if others else None
        return self._from_others[key]

    def _own_models(self, cases: Cases, own: Pairs) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some cases' numbers, and for each the correlations that are learnt from the electrodes which it leaves."""
        plain, number = cases.keeps_all_others, np.full(len(own.xyz), -1)
        number[cases.targets[plain]] = np.flatnonzero(plain)
        for electrodes, stack in without_each(own, self.width) if plain.any() else ():
            asked = number[electrodes] >= 0
            yield number[electrodes[asked]], stack if asked.all() else stack[asked]
        others = np.flatnonzero(~plain & ((cases.present @ own.seen * cases.present).sum(axis=1) > 0))
        for span, some in cases[others].stacks():
            rests = (Pairs(own.xyz[p], own.z[np.ix_(p, p)], own.seen[np.ix_(p, p)]) for p in some.present)
            models = [Smoother([rest], self.width).correlation(own.xyz, own.xyz) for rest in rests]
            yield others[span], np.array(models)


class DistanceEstimator:
    """One curve of correlation against distance: the other patients', or with none the patient's own."""

    def __init__(self, patients: Mapping[str, Pairs]) -> None:
        self.evidence = {label: cohort_evidence(pairs) for label, pairs in patients.items()}

    @cached_property
    def trend(self) -> Trend:
        return Trend.of(sum(self.evidence.values()))

    def without(self, patient: str | None) -> Trend | None:
        others = [equations for label, equations in self.evidence.items() if label != patient]
        return Trend.of(sum(others)) if others else None

    def correlation(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        d = distances(a, b)
        return np.where(d == 0, 1.0, self.trend(d))

    def predictor(self, observed: Observed, patient: str | None) -> Predictor:
        return _by_trend(observed, self.without(patient))

    def held_out(self, patient: str, summary: Summary, cases: Cases, own: Pairs | None) -> list[HeldOut]:
        trend, found = self.without(patient), []
        for session in summary.sessions:
            observed, local = summary.observed(session), cases.among(session.rows)[1]
            within = _held_out_by_trend(observed, local, None)[0] if own else None
            found.append(HeldOut(*_held_out_by_trend(observed, local, trend), within))
        return found


@dataclass(frozen=True, eq=False)
class _Lessons:
    """What other patients teach. Far from the electrodes a small cohort says little, so its trend has a share."""

    blend: np.ndarray
    residuals: list[Pairs]
    trend: Trend | None


class HierarchicalEstimator:
    """A distance trend, the cohort's residual and the patient's own, blended as training patients suggest."""

    def __init__(
        self, patients: Mapping[str, Pairs], recipe: Recipe, blends: np.ndarray, gains: np.ndarray
    ) -> None:
        self.distance, self.recipe, self.gains = DistanceEstimator(patients), recipe, gains
        self.residuals = {label: residual_pairs(pairs) for label, pairs in patients.items()}
        self.blends: dict[str | None, np.ndarray] = dict(zip([*patients, None], blends, strict=True))

    def correlation(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        d = distances(a, b)
        residual = np.tensordot(self.gains, cohort_field(list(self.residuals.values()), a, b), 1)
        return np.where(d == 0, 1.0, np.tanh(fisher_z(self.distance.trend(d)) + residual))

    def _without(self, patient: str | None) -> _Lessons:
        others = [pairs for label, pairs in self.residuals.items() if label != patient]
        return _Lessons(self.blends.get(patient, self.blends[None]), others, self.distance.without(patient))

    def _blended(
        self, view: View, own: np.ndarray, field: np.ndarray, lessons: _Lessons, plain: np.ndarray | None
    ) -> np.ndarray:
        """The weights with the lessons and without, as (2, case, target, electrode). `plain` are the trend's."""
        each = np.concatenate([own, self.recipe.from_cohort(view, field)])
        blends = self.recipe.regimes(view) @ np.array([lessons.blend, self.recipe.default_blend])[:, None]
        weights = np.einsum("vctf,fcte->vcte", blends, each)
        if plain is not None:
            most = _TREND_PATIENTS / (_TREND_PATIENTS + len(lessons.residuals))
            weights[0] += np.interp(view.nearest, self.recipe.trend_sets_in, (0, most)) * (plain - weights[0])
        return _exact_at_electrodes(weights, view.d, view.known.present)

    def predictor(self, observed: Observed, patient: str | None) -> Predictor:
        lessons, known = self._without(patient), Evidence(Implant(observed), observed.everything)
        by_trend = _by_trend(observed, lessons.trend) if lessons.trend else None

        def predict(xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            field = cohort_field(lessons.residuals, xyz, observed.xyz)
            weights = np.empty(field.shape[1:])
            for span in spans(len(xyz), max(1, _TARGET_VALUES // observed.correlation.size)):
                view, plain = View(known, xyz[None, span]), by_trend(xyz[span])[0] if by_trend else None
                weights[span] = self._blended(
                    view, self.recipe.own(view), field[:, None, span], lessons, plain
                )[0, 0]
            return weights, (1 - _explained(weights, observed)) * distances(xyz, observed.xyz).all(axis=1)

        return predict

    def held_out(self, patient: str, summary: Summary, cases: Cases, _own: Pairs | None) -> list[HeldOut]:
        lessons, found = self._without(patient), []
        field = cohort_field(lessons.residuals, summary.xyz, summary.xyz)
        for session in summary.sessions:
            observed, local = summary.observed(session), cases.among(session.rows)[1]
            near = field[:, session.rows[local.targets, None], session.rows][:, :, None]
            plain = _held_out_by_trend(observed, local, lessons.trend)[0][:, None] if lessons.trend else None
            weights = np.empty((2, *local.present.shape))
            for numbers, view, own in own_experts(self.recipe, summary, session, local):
                by_trend = None if plain is None else plain[numbers]
                weights[:, numbers] = self._blended(view, own, near[:, numbers], lessons, by_trend)[:, :, 0]
            found.append(HeldOut(weights[0], _explained(weights[0], observed), weights[1]))
        return found


def _explained(weights: np.ndarray, observed: Observed) -> np.ndarray:
    """The blend is fitted by least squares, so the variance of its estimate is the variance explained."""
    return (weights @ observed.correlation * weights).sum(axis=1)


Estimator = PaperEstimator | DistanceEstimator | HierarchicalEstimator
