"""Learning how to blend the experts, from how well blends predict patients' held-out electrodes.

A blend's squared error is 1 − 2wᵀc + wᵀCw and its weights w are linear in it, so learning is least squares
on stored correlations, and each patient adds a term to the normal equations. Patients are dealt into
sixteen groups, and the equations are kept in one version for each group left out, and one for none, with
that group absent from the others' cohort residual too. So a patient's blend owes nothing to that patient,
and a patient's terms are as large in a cohort of a thousand as in one of sixteen.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.delayed import Delayed

from ecogscale.kernels.smoothing import Pairs
from ecogscale.supereeg.cases import RADII_AND_FAR, Cases, spread_out
from ecogscale.supereeg.correlations import Summary
from ecogscale.supereeg.experts import Recipe
from ecogscale.supereeg.held_out import own_experts
from ecogscale.supereeg.trend import field_sums, shrunk
from ecogscale.tasks import compute, shared, task, tree

_FOLDS, _GROUPS = 5, 16
_PENALTIES = np.array([3.0, 10, 30, 100, 300, 1000, 1e4])  # in cases' worth of evidence
_UNTESTED_PENALTY = 300.0  # where there are too few patients to choose one
_TARGETS = 12  # of each patient at each radius, where there are more patients than groups
_PARTS = 4  # tasks for each large implant of a small cohort
_KEPT_ELECTRODES = 1024  # in a cohort whose experts stay in memory for validation: 260 MB at most


@dataclass
class _Equations:
    """Second moments of the experts' predictions and the target, which is the last of the `own` columns."""

    own: np.ndarray  # (version, own + 1, own + 1)
    cohort: np.ndarray  # (version, cohort, own + 1 + cohort)
    field: np.ndarray  # (width, width + 1): the same for predicting a pair's residual from the cohort's

    def __add__(self, other: "_Equations") -> "_Equations":
        return _Equations(self.own + other.own, self.cohort + other.cohort, self.field + other.field)


def _columns(recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """Where the patient's own experts and the cohort's lie in a flat blend."""
    places = np.arange(recipe.default_blend.size).reshape(2, -1)
    return places[:, : recipe.n_own].ravel(), places[:, recipe.n_own :].ravel()


def _is_small(residuals: Mapping[str, Pairs]) -> bool:
    return sum(len(pairs.xyz) for pairs in residuals.values()) <= _KEPT_ELECTRODES


def _equations(
    recipe: Recipe, label: str, summary: Summary, part: slice, residuals: Mapping[str, Pairs]
) -> _Equations:
    """From a part of the patient's cases, such as every fourth."""
    xyz, n_groups = summary.xyz, min(_GROUPS, len(residuals))
    groups = [list(residuals)[group::n_groups] for group in range(n_groups)]
    parts = np.array([field_sums([residuals[p] for p in group if p != label], xyz, xyz) for group in groups])
    total = parts.sum(axis=0)  # Shrinkage keeps the denominator off zero, so subtracting from it is safe.
    fields = np.concatenate([shrunk(total - parts), shrunk(total)[None]])
    n_own, n_cohort = map(len, _columns(recipe))
    own, cohort = np.zeros((n_own + 1,) * 2), np.zeros((len(fields), n_cohort, n_own + 1 + n_cohort))
    targets = spread_out(xyz, len(xyz) if len(residuals) <= _GROUPS else _TARGETS)
    cases = Cases.around(xyz, RADII_AND_FAR, targets)
    # Sessions say much the same, so they take the cases in turn.
    for turn, session in enumerate(summary.sessions):
        c, field = session.correlation, fields[:, :, session.rows[:, None], session.rows]
        local = cases[turn :: len(summary.sessions)][part].among(session.rows)[1]
        for numbers, view, experts in own_experts(recipe, summary, session, local, _is_small(residuals)):
            stack = local[numbers]
            shares = np.moveaxis(recipe.regimes(view), -1, 0)[:, None, ..., None]
            w = (shares * experts).reshape(-1, len(c))
            v = (shares * recipe.from_cohort(view, field[:, :, stack.targets, None])[:, None]).reshape(
                -1, len(c)
            )
            projected = np.vstack([(w @ c).reshape(n_own, -1), c[stack.targets].ravel()])
            flat = v.reshape(len(fields), n_cohort, -1)
            own[:-1] += w.reshape(n_own, -1) @ projected.T
            own[-1, -1] += len(stack)
            cohort[..., : len(own)] += np.tensordot(flat, projected.T, 1)
            cohort[..., len(own) :] += (v @ c).reshape(flat.shape) @ flat.mT
    # Large patients count for more than small ones, but not in proportion.
    scale = np.full((len(fields), 1, 1), np.sqrt(16 / max(1, len(targets))))
    scale[list(residuals).index(label) % n_groups] = 0
    seen = residuals[label].seen > 0
    terms = np.vstack([fields[-1][:, seen], residuals[label].z[seen]])
    return _Equations(own * scale, cohort * scale, terms[:-1] @ terms.T / len(xyz) / part.step)


def _fold(label: str) -> int:
    """Folds follow from each label alone, so that leaving a patient out moves nobody else."""
    return hashlib.sha256(label.encode()).digest()[0] % _FOLDS


def _system(recipe: Recipe, own: np.ndarray, cohort: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The normal equations of the departure from the default blend, and how many targets they rest on."""
    default, (ours, theirs) = recipe.default_blend.ravel(), _columns(recipe)
    a, b, n = np.empty((default.size,) * 2), np.empty(default.size), len(ours)
    a[np.ix_(ours, ours)], b[ours] = own[:n, :n], own[:n, n]
    a[np.ix_(theirs, ours)], a[np.ix_(ours, theirs)] = cohort[:, :n], cohort[:, :n].T
    a[np.ix_(theirs, theirs)], b[theirs] = cohort[:, n + 1 :], cohort[:, n]
    return a, b - a @ default, own[n, n]


def _ridge(a: np.ndarray, b: np.ndarray, n: float, penalties: np.ndarray) -> np.ndarray:
    """A solution for each penalty. An expert that hardly ever speaks is not scaled up to compensate."""
    scale = 1 / np.sqrt(np.diag(a) / n + 1e-4)
    values, vectors = np.linalg.eigh(a * scale * scale[:, None])
    return (vectors.T @ (b * scale) / (values + penalties[:, None])) @ vectors.T * scale


def _blend(recipe: Recipe, version: int, folds: list[_Equations]) -> np.ndarray:
    """Ridge regression towards the default, with the penalty that best predicts other training patients."""
    systems = [_system(recipe, fold.own[version], fold.cohort[version]) for fold in folds]
    systems = [system for system in systems if system[2] > 1e-6]
    if not systems:
        return recipe.default_blend
    a, b, n = (np.sum(parts, axis=0) for parts in zip(*systems, strict=True))
    penalty = _UNTESTED_PENALTY
    if len(systems) > 1:
        loss = np.zeros(len(_PENALTIES))
        for test_a, test_b, test_n in systems:
            tried = _ridge(a - test_a, b - test_b, n - test_n, _PENALTIES)
            loss += ((tried @ test_a) * tried).sum(axis=1) - 2 * tried @ test_b
        penalty = _PENALTIES[loss.argmin()]
    return recipe.default_blend + _ridge(a, b, n, np.array([penalty])).reshape(2, -1)


def _add(parts: list[_Equations]) -> _Equations:
    return sum(parts[1:], parts[0])


def _gains(folds: list[_Equations]) -> np.ndarray:
    field = np.sum([fold.field for fold in folds], axis=0)
    return np.linalg.solve(field[:, :-1] + 1e-3 * np.eye(len(field)), field[:, -1]).clip(0)


def learn(
    recipe: Recipe, summaries: Mapping[str, Summary], residuals: Mapping[str, Pairs]
) -> dict[str, np.ndarray]:
    """``blends``: one without each patient and last one with all. ``gains``: of each width of the cohort residual."""
    context, n_groups = shared("residuals", residuals), min(_GROUPS, len(summaries))
    each: dict[int, list[Delayed]] = {}
    for label, summary in summaries.items():
        # A few large implants would leave workers idle.
        count = _PARTS if _is_small(residuals) and len(summary.xyz) > recipe.largest_plain else 1
        each.setdefault(_fold(label), []).extend(
            task("experts", partial(_equations, recipe, label, summary, slice(first, None, count)), context)
            for first in range(count)
        )
    folds = task("folds", list, [tree("fold", _add, each[k], 4) for k in sorted(each)])
    versions = [task("blend", partial(_blend, recipe, version), folds) for version in range(n_groups + 1)]
    *blends, gains = compute("tuning", [*versions, task("gains", _gains, folds)])
    return {"blends": np.array(blends)[[*np.arange(len(summaries)) % n_groups, -1]], "gains": gains}
