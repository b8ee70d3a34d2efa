"""One patient's values, reduced to what a test needs of each region."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecogscale.errors import LeftOut, listing
from ecogscale.stats.blocks import likeness_of_neighbours
from ecogscale.stats.clusters import Grid, as_z
from ecogscale.stats.designs import Design, Question, unit

_ROUNDING = 1e-12  # of the values' size; residuals as small as this are those of a constant
_ALIKE_Z = 2.0
_MOST_COMPARED = 1000  # trials, which are enough to tell whether neighbours are alike


class Region(NamedTuple):
    """A patient's part in a region's test. Its product with a predictor is the mean of the channels' correlations."""

    residuals: np.ndarray  # (trial, cell)
    effect: np.ndarray
    effect_se: np.ndarray
    n_channels: int
    predictors: np.ndarray  # as `Design.shuffled` gives
    df: int
    scores: np.ndarray  # the largest cluster of any channel, for each predictor


@dataclass
class Reduced:
    regions: dict[str, Region] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    left_out: str = ""
    drift: float = 0.0  # of the predictor, as `Design` gives it
    has_memory: bool = False  # Its neighbouring trials are alike.


@dataclass(frozen=True, eq=False)
class Patient:
    label: str
    trials: pd.DataFrame
    regions: pd.Series  # by channel
    question: Question
    seed: int
    n_permutations: int
    grid: Grid

    def reduced(self, values: np.ndarray) -> Reduced:
        """From values over (trial, channel, ...)."""
        found = Reduced()
        try:
            self._fill(found, values.reshape(*values.shape[:2], -1))
        except LeftOut as reason:
            found.left_out = str(reason)
        return found

    def _fill(self, found: Reduced, values: np.ndarray) -> None:
        used, channels = self._usable(np.isfinite(values).all(axis=2), found.notes)
        design = Design.of(self.question, self.trials[used].reset_index(drop=True))
        found.drift, found.has_memory = design.drift, _has_memory(design, values, used, channels)
        by_blocks = self.question.shuffle_blocks
        if by_blocks is None and (by_blocks := design.is_blocked and found.has_memory):
            found.notes.append(
                f"{self.question.predictor} comes in blocks and the values drift, so whole blocks are shuffled"
            )
        predictors = design.shuffled(self.seed, self.label, self.n_permutations, by_blocks=bool(by_blocks))
        for name in self.regions[channels].unique():
            rows = np.flatnonzero(channels & (self.regions == name).to_numpy())
            standard, mean = np.zeros((2, used.sum(), values.shape[2]))
            scores = np.zeros(len(predictors))
            for row in rows:
                residuals = _residuals(design, values[used, row])
                units = unit(residuals)
                scores = np.maximum(scores, self._scores(design, predictors, units))
                standard += units / len(rows)
                mean += residuals / len(rows)
            effect, error = _slope(design, mean)
            found.regions[name] = Region(
                standard.astype(np.float32), effect, error, len(rows), predictors, design.df, scores
            )

    def _scores(self, design: Design, predictors: np.ndarray, units: np.ndarray) -> np.ndarray:
        """A channel's largest cluster in either direction, or where it has none, its largest cell."""
        scores, rounded = [], units.astype(np.float32)
        for span in self.grid.blocks(len(predictors)):
            cosines = predictors[span] @ rounded
            if design.strata is None and span.start == 0:
                cosines[0] = _allowing_for_skew(cosines[0], units)
            peaks = as_z(np.maximum(cosines.max(axis=1), -cosines.min(axis=1)), design.df)
            scores.append(np.maximum(self.grid.largest(cosines, design.df), peaks))
        return np.concatenate(scores)

    def _usable(self, is_whole: np.ndarray, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Which trials and which channels are used, given which of their pairs have all their values."""
        terms = self.question.terms(self.trials)
        asked = terms[0].notna().to_numpy()
        is_placed, has_values = (self.regions != "").to_numpy(), is_whole[asked].any(axis=0)
        channels, described = is_placed & has_values, terms.notna().all(axis=1).to_numpy()
        used = described & is_whole[:, channels].all(axis=1)
        for lost, why in (
            (~is_placed, "no region"),
            (is_placed & ~has_values, "missing values in every trial"),
        ):
            if lost.any() and asked.any():
                notes.append(f"left out channels that have {why}: {listing(self.regions.index[lost])}")
        losses = {
            "lack the predictor" if self.question.levels is None else "have neither level": ~asked,
            "lack a covariate": asked & ~described,
            "have missing values": described & ~used,
        }
        notes += [
            f"left out {n} of {len(used)} trials that {why}"
            for why, lost in losses.items()
            if (n := lost.sum())
        ]
        if not (used.any() and channels.any()):
            raise LeftOut(f"nothing is left to test: {'; '.join(notes)}")
        return used, channels


def _residuals(design: Design, values: np.ndarray) -> np.ndarray:
    residuals = design.residuals(values.astype(float))
    residuals[:, np.abs(residuals).max(axis=0) <= _ROUNDING * np.abs(values).max(axis=0)] = 0
    return residuals


def _has_memory(design: Design, values: np.ndarray, used: np.ndarray, channels: np.ndarray) -> bool:
    if design.order is None or design.strata is None:
        return False
    direction, order = design.predictor / np.linalg.norm(design.predictor), design.order[:_MOST_COMPARED]
    products = np.zeros((len(order), len(order)), np.float32)
    for row in np.flatnonzero(channels):
        residuals = _residuals(design, values[used, row])
        errors = unit(residuals - np.outer(direction, direction @ residuals))[order].astype(np.float32)
        products += errors @ errors.T
    return likeness_of_neighbours(products) > _ALIKE_Z


def _allowing_for_skew(cosines: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Flips take the values for symmetric. Hall's correction of t for skewness counts where it lessens the effect."""
    count, centred = len(units), unit(units - units.mean(axis=0))
    skewness = np.sqrt(count) * (centred * centred * centred).sum(axis=0)
    size = cosines / np.sqrt(np.maximum(1 - np.square(cosines, dtype=float), _ROUNDING))
    corrected = size + skewness * size**2 / 3 + skewness**2 * size**3 / 27 + skewness / (6 * count)
    return np.sign(cosines) * np.minimum(np.abs(cosines), np.abs(corrected) / np.sqrt(1 + corrected**2))


def _slope(design: Design, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By least squares, with its standard error."""
    squares = design.predictor @ design.predictor
    slope = design.predictor @ residuals / squares
    errors = residuals - np.outer(design.predictor, slope)
    return slope, np.sqrt(np.square(errors).sum(axis=0) / design.df / squares)
