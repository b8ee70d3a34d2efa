"""Families of simple predictors of activity at a place, for the hierarchy to blend.

Each predictor, or expert, gives a weight for each electrode, as (case, target, electrode). The manual's page on
SuperEEG has their formulas.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecogscale.kernels.pairs import shaft_projectors
from ecogscale.supereeg.evidence import OWN_WIDTHS, RING_MM, View, bell, shares, times
from ecogscale.supereeg.trend import FIELD_WIDTHS, MIRROR

Weights = Sequence[np.ndarray]

# All in mm.
_DECAYS = (5.0, 20.0)
_NEAR_DECAYS, _TRAIT_DECAY = (3.0, 10.0), 20.0
_BROAD_RING_MM = (3, 6, 12, 30, 100)  # The last ring is not used.
_CENTRE, _SEMI_AXES = (
    np.array([0.0, -18.0, 10.0]),
    np.array([0.8, 1.0, 0.8]),
)  # of the brain, as shares of its length
_MIDDLE_RADIUS, _RADIUS_SCALE, _SAME_RADIUS = 60.0, 20.0, 12.0
_AXIS_DECAY = 0.5  # over which neighbours share in an electrode's direction
_LINE_WIDTH, _LINE_WIDENING = 1.5, 0.1  # of a shaft's line, and its growth with each mm along it
_MIDLINE, _MIRROR_DECAY, _NEIGHBOUR_WIDTH, _LOCAL_WIDTH, _PLACE_WIDTH = 5.0, 15.0, 6.0, 10.0, 3.0
_FEW_NEIGHBOURS = 0.1  # electrodes' worth of shrinkage


def _own_models(view: View) -> Weights:
    return view.own_models


def _decays(view: View) -> Weights:
    return [view.known.by_decay(view.d, decay) for decay in _DECAYS]


def _ring_means(view: View) -> Weights:
    return [*shares(view.rings(RING_MM), 1)]


def _whitened_rings(view: View) -> Weights:
    return [*times(view.rings(RING_MM), view.known.whitening)]


def _by_trait(view: View, trait: np.ndarray) -> Weights:
    """Broad rings and one of the patient's own models, with each electrode scaled by a trait of its own."""
    broad = view.rings(_BROAD_RING_MM)[:-1]
    broad[2:] = shares(broad[2:], 1)
    return [*(trait * broad), trait * view.own_models[2]]


def _loudness(view: View) -> Weights:
    return _by_trait(view, np.tanh(view.known.loudness - view.known.median_loudness))


def _uniqueness(view: View) -> Weights:
    return _by_trait(view, 1 / np.linalg.diagonal(view.known.whitening)[:, None] - 1)


def _depth(view: View) -> Weights:
    target, electrode = (
        np.linalg.norm((xyz - _CENTRE) / _SEMI_AXES, axis=-1) for xyz in (view.targets, view.known.xyz)
    )
    near, target = view.near(_TRAIT_DECAY), target[..., None]
    outward = (np.tanh((radius - _MIDDLE_RADIUS) / _RADIUS_SCALE) for radius in (electrode, target))
    return [near * np.exp(-(((target - electrode) / _SAME_RADIUS) ** 2)), *(near * own for own in outward)]


def _same_line(view: View) -> Weights:
    """Electrodes whose own shaft points at the target."""
    known = view.known
    projectors = shaft_projectors(
        known.xyz, known.d, known.implant.by_distance, known.present[:, 0], _AXIS_DECAY
    )[:, None]
    along = np.vecdot(np.vecdot(projectors, view.offsets[..., None, :]), view.offsets)
    across = np.sqrt(np.maximum(view.d**2 - along, 0))
    line = bell(across / (_LINE_WIDTH + _LINE_WIDENING * view.d), 1) * known.present
    whitened = times(line * np.exp(-view.d / _TRAIT_DECAY), known.whitening)
    return [line * view.near(_TRAIT_DECAY), line * view.near(_NEAR_DECAYS[0]), whitened, shares(line, 1)]


def _common_signal(view: View) -> Weights:
    """Means that are scaled by how much each electrode, and the whole recording, shares with the others."""
    known, others = view.known, view.known.present.sum(axis=-1, keepdims=True) - 1
    sharing = (known.correlation.sum(axis=-1)[:, None] - 1) / np.maximum(others, 1)
    mean, (nearest, nearby) = shares(known.present * np.ones(view.d.shape)), map(view.near, _NEAR_DECAYS)
    overall = (sharing * mean).sum(axis=-1, keepdims=True)
    return [sharing * nearby, sharing * mean, overall * nearest, overall * nearby, overall * mean]


# The remaining families are only in models of the first method, which must keep their numbers.


def _hemispheres(view: View) -> Weights:
    xyz = view.known.xyz
    same_side = np.tanh(view.targets[..., :1] / _MIDLINE) * np.tanh(xyz[:, 0] / _MIDLINE)
    mirror = np.exp(-np.linalg.norm(view.targets[:, :, None] * MIRROR - xyz, axis=-1) / _MIRROR_DECAY)
    return [mirror * np.maximum(-same_side, 0) @ view.known.whitening, same_side @ view.known.whitening]


def _agreement(view: View) -> Weights:
    near = shares(bell(view.known.d, _NEIGHBOUR_WIDTH) * view.known.apart, _FEW_NEIGHBOURS)
    return _by_trait(view, (near * view.known.correlation).sum(axis=-1)[:, None])


def _local_loudness(view: View) -> Weights:
    beyond = np.sqrt(np.maximum(view.d**2 - view.nearest**2, 0))
    local = shares(bell(beyond, _LOCAL_WIDTH) * view.known.present)
    return _by_trait(view, np.tanh(view.known.loudness - local @ view.known.loudness.mT))


def _continuation(view: View) -> Weights:
    """Each electrode's correlation with whatever lies as far behind it, and as far beyond the target."""
    known = view.known
    found: list[np.ndarray] = []
    for places in (known.xyz - view.offsets, view.targets[:, :, None] + view.offsets):
        w = (
            bell(np.linalg.norm(places[..., None, :] - known.xyz, axis=-1), _PLACE_WIDTH)
            * known.apart[:, None]
        )
        found += _by_trait(view, np.vecdot(shares(w, _FEW_NEIGHBOURS), known.correlation[:, None]))
    return found


class Family(NamedTuple):
    weights: Callable[[View], Weights]
    size: int


_TRAIT = len(_BROAD_RING_MM)
FAMILIES = {
    "own models": Family(_own_models, 2 + len(OWN_WIDTHS)),
    "decays": Family(_decays, len(_DECAYS)),
    "ring means": Family(_ring_means, len(RING_MM)),
    "whitened rings": Family(_whitened_rings, len(RING_MM)),
    "loudness": Family(_loudness, _TRAIT),
    "uniqueness": Family(_uniqueness, _TRAIT),
    "depth": Family(_depth, 3),
    "same line": Family(_same_line, 4),
    "common signal": Family(_common_signal, 5),
    "hemispheres": Family(_hemispheres, 2),
    "agreement": Family(_agreement, _TRAIT),
    "local loudness": Family(_local_loudness, _TRAIT),
    "continuation": Family(_continuation, 2 * _TRAIT),
}


def cohort_residual(view: View, field: np.ndarray) -> np.ndarray:
    return field / np.sqrt(view.known.present.sum(axis=-1, keepdims=True))


def _whitened_residual(view: View, field: np.ndarray) -> np.ndarray:
    return times(field, view.known.whitening)


@dataclass(frozen=True)
class Recipe:
    """The experts of one version of the method. Distances are from the target to the nearest electrode, in mm."""

    families: tuple[str, ...]
    from_field: Callable[[View, np.ndarray], np.ndarray]
    near_to_far: tuple[float, float]  # between which one blend gives way to the other
    trend_sets_in: tuple[float, float]  # and a small cohort's plain curve gains its share
    largest_plain: float = math.inf  # electrodes, beyond which held-out cases have `LargeEvidence`

    @property
    def n_own(self) -> int:
        return sum(FAMILIES[name].size for name in self.families)

    @property
    def default_blend(self) -> np.ndarray:
        """With no cohort to learn from, the models of the patient's own correlations count equally."""
        first = [
            np.full(FAMILIES[name].size, name == "own models") / FAMILIES[name].size for name in self.families
        ]
        return np.tile(np.concatenate([*first, np.zeros(len(FIELD_WIDTHS))]), (2, 1))

    def own(self, view: View) -> np.ndarray:
        """The weights of every expert that needs no cohort: (expert, case, target, electrode)."""
        return view.known.as_recorded(
            np.array([w for name in self.families for w in FAMILIES[name].weights(view)])
        )

    def from_cohort(self, view: View, field: np.ndarray) -> np.ndarray:
        """The weights that a cohort's residual (..., case, target, electrode) calls for."""
        return view.known.as_recorded(self.from_field(view, field))

    def regimes(self, view: View) -> np.ndarray:
        """Each target's shares in the near and the far blend, (case, target, 2)."""
        far = np.interp(view.nearest, self.near_to_far, (0, 1))
        return np.concatenate([1 - far, far], axis=-1)


_SHARED = ("own models", "decays", "ring means", "whitened rings")
METHOD_VERSION = 3  # Add a recipe when the same summaries would be tuned differently.
RECIPES = {
    1: Recipe(
        (*_SHARED, "hemispheres", "loudness", "agreement", "uniqueness", "local loudness", "continuation"),
        _whitened_residual,
        near_to_far=(10, 20),
        trend_sets_in=(10, 20),
    ),
    2: Recipe(
        (*_SHARED, "loudness", "uniqueness", "depth", "same line", "common signal"),
        cohort_residual,
        near_to_far=(5, 25),
        trend_sets_in=(35, 60),
    ),
}
RECIPES[3] = replace(RECIPES[2], largest_plain=72)
