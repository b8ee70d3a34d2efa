"""One patient's values, reduced to what a test needs of each region."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecogscale.errors import LeftOut, listing
from ecogscale.stats.blocks import likeness_of_neighbours
from ecogscale.stats.clusters import Grid, Law, as_z
from ecogscale.stats.designs import Design, Question, unit
from ecogscale.stats.seeds import generator

_ROUNDING = 1e-12  # of the values' size; residuals as small as this are those of a constant
_ALIKE_Z = 2.0
_MOST_COMPARED = 1000  # trials, which are enough to tell whether neighbours are alike


class Shuffles(NamedTuple):
    """What all of a patient's regions share in the test of one term."""

    predictors: np.ndarray  # as `Design.shuffled` gives
    estimators: np.ndarray  # The same, but scaled to give coefficients unless correlations are tested.
    weights: np.ndarray  # the patient's, in each rotation


class Region(NamedTuple):
    """A patient's part in a region's test. Each array but the scores is a mean over the channels."""

    residuals: np.ndarray  # (trial, cell). Their product with an estimator is what is tested over patients.
    effect: np.ndarray  # (degree of freedom, cell)
    r: np.ndarray
    errors: np.ndarray | None  # whose length is the effect's standard error, if a lone patient may need that
    n_channels: int
    df: float
    scale: float  # It restores a correlation that missing trials have weakened.
    scores: np.ndarray  # the largest cluster of any channel, for each predictor
    shuffles: Shuffles
    step: np.ndarray | None = None  # of each cell, while the residuals are packed as whole numbers

    def packed(self) -> "Region":
        """A map holds every channel of every patient, which in 16 bits takes half the memory."""
        step = np.abs(self.residuals).max(axis=0) / np.iinfo(np.int16).max
        return self._replace(
            residuals=(self.residuals / np.where(step > 0, step, 1)).round().astype(np.int16), step=step
        )

    def unpacked(self) -> "Region":
        return self if self.step is None else self._replace(residuals=self.residuals * self.step, step=None)


def merged(channels: Sequence[Region]) -> Region:
    first, count = channels[0], len(channels)
    if count == 1:
        return first
    return Region(
        np.mean([own.residuals for own in channels], axis=0),
        np.mean([own.effect for own in channels], axis=0),
        np.mean([own.r for own in channels], axis=0),
        None if first.errors is None else np.mean([own.errors for own in channels], axis=0),  # type: ignore[arg-type]
        count,
        sum(own.df for own in channels) / count,
        sum(own.scale for own in channels) / count,
        np.max([own.scores for own in channels], axis=0),
        first.shuffles,
    )


@dataclass
class Reduced:
    regions: dict[str, list[Region]] = field(default_factory=dict)  # one for each term
    effects: dict[int, np.ndarray] = field(
        default_factory=dict
    )  # (term, cell) by channel, if they are wanted
    notes: list[str] = field(default_factory=list)
    left_out: str = ""
    n_trials: int = 0
    drift: np.ndarray = field(default_factory=lambda: np.zeros(1))  # as each `Design` gives it
    has_memory: bool = False  # Its neighbouring trials are alike.


@dataclass(frozen=True)
class Reduction:
    """What is done with every patient."""

    question: Question
    seed: int
    n_permutations: int
    grid: Grid
    may_be_alone: bool
    keep_effects: bool
    unplaced: str  # what a channel without a region has
    packs: bool


@dataclass(frozen=True, eq=False)
class Patient:
    label: str
    trials: pd.DataFrame
    regions: pd.Series  # by channel
    how: Reduction

    def reduced(self, values: np.ndarray) -> Reduced:
        """From values over (trial, channel, ...)."""
        found = Reduced()
        try:
            self._fill(found, values.reshape(*values.shape[:2], -1))
        except LeftOut as reason:
            found.left_out, found.regions, found.effects = str(reason), {}, {}
        return found

    def _fill(self, found: Reduced, values: np.ndarray) -> None:
        is_whole = np.isfinite(values).all(axis=2)
        used, channels = self._usable(is_whole, found.notes)
        designs = self.how.question.designs(self.trials[used].reset_index(drop=True))
        values, is_whole = values if used.all() else values[used], is_whole[used]
        own_designs = self._of_channels(designs, is_whole, channels, found.notes)
        found.n_trials = len(values)
        found.drift = np.concatenate([design.drift for design in designs])
        found.has_memory = _has_memory(designs[0], values, is_whole, own_designs)
        shuffles = [self._shuffles(design, found) for design in designs]
        rows = pd.Series(list(own_designs), self.regions.iloc[list(own_designs)].to_numpy())
        for name, members in rows.groupby(level=0):
            terms = [
                [
                    self._channel(design, own_designs[row][i], values[:, row], is_whole[:, row], shuffles[i])
                    for row in members
                ]
                for i, design in enumerate(designs)
            ]
            found.regions[str(name)] = [own.packed() if self.how.packs else own for own in map(merged, terms)]
            for number, row in enumerate(members if self.how.keep_effects else ()):
                found.effects[row] = np.array([size_of(term[number].effect) for term in terms])

    def _shuffles(self, design: Design, found: Reduced) -> Shuffles:
        how, by_blocks = self.how, self.how.question.shuffle_blocks
        if by_blocks is None and (by_blocks := design.is_blocked and found.has_memory):
            found.notes.append(
                f"{design.name} comes in blocks and the values drift, so whole blocks are shuffled"
            )
        predictors = design.shuffled(how.seed, self.label, how.n_permutations, by_blocks=bool(by_blocks))
        estimators = predictors if how.question.is_simple else design.gain.astype(np.float32) @ predictors
        # A patient's weights are the same in every region, which keeps the dependence between regions.
        weights = generator(how.seed, "rotation", self.label).standard_normal(how.n_permutations)
        return Shuffles(predictors, estimators, weights)

    def _channel(
        self, design: Design, own: Design, values: np.ndarray, is_whole: np.ndarray, shuffles: Shuffles
    ) -> Region:
        """`own` is the design among the trials that the channel has. In the others its residuals are zero."""
        residuals = _residuals(own, values[is_whole])
        products, units = own.directions.T @ residuals, unit(residuals)
        scale = np.sqrt(len(own.gain) / np.square(own.predictors @ design.gain).sum())
        errors = None
        if self.how.may_be_alone:
            errors = _padded(
                (residuals - own.directions @ products) * own.gain[0, 0] / np.sqrt(own.df), is_whole
            )
        standard = _padded(units * scale, is_whole)
        return Region(
            standard if self.how.question.is_simple else _padded(residuals * scale**2, is_whole),
            own.gain @ products,
            size_of(own.directions.T @ units),
            errors,
            1,
            own.df,
            scale,
            self._scores(shuffles.predictors, standard, units if design.strata is None else None, own.df),
            shuffles,
        )

    def _scores(
        self, predictors: np.ndarray, standard: np.ndarray, flipped: np.ndarray | None, df: int
    ) -> np.ndarray:
        """A channel's largest cluster in either direction, or where it has none, its largest cell."""
        scores, grid, law = [], self.how.grid, Law(predictors.shape[1], df, df)
        for span in grid.blocks(len(predictors)):
            cosines = law.cosines(products_of(predictors[span], standard))
            if flipped is not None and span.start == 0:
                cosines[0] = _allowing_for_skew(cosines[0], flipped)
            peaks = as_z(np.maximum(cosines.max(axis=1), -cosines.min(axis=1)), df)
            scores.append(np.maximum(grid.largest(cosines, df), peaks))
        return np.concatenate(scores, dtype=np.float32)

    def _usable(self, is_whole: np.ndarray, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Which trials and which channels are used, given which of their pairs have all their values."""
        model, (predictors, covariates) = self.how.question.model, self.how.question.variables(self.trials)
        asked = predictors.notna().all(axis=1).to_numpy()
        is_placed, has_values = (self.regions != "").to_numpy(), is_whole[asked].any(axis=0)
        channels, described = is_placed & has_values, asked & covariates.notna().all(axis=1).to_numpy()
        used = described & (is_whole[:, channels].any(axis=1) | ~channels.any())
        for lost, why in (
            (~is_placed, self.how.unplaced),
            (is_placed & ~has_values, "missing values in every trial"),
        ):
            if lost.any() and asked.any():
                notes.append(f"left out channels that have {why}: {listing(self.regions.index[lost])}")
        has_levels = model and not model.is_formula and any(model.variables.values())
        losses = {
            "have none of the levels" if has_levels else "lack the predictor": ~asked,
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

    def _of_channels(
        self, designs: list[Design], is_whole: np.ndarray, channels: np.ndarray, notes: list[str]
    ) -> dict[int, list[Design]]:
        """The designs among each usable channel's own trials."""
        found, sparse = {}, []
        for row in np.flatnonzero(channels).tolist():
            own = is_whole[:, row]
            try:
                found[row] = designs if own.all() else [design.among(own) for design in designs]
            except LeftOut:
                sparse.append(row)
        if sparse:
            notes.append(f"left out channels that have too few trials: {listing(self.regions.index[sparse])}")
        if not found:
            raise LeftOut(f"nothing is left to test: {'; '.join(notes)}")
        if lacking := [row for row in found if not is_whole[:, row].all()]:
            notes.append(
                f"channels that lack some trials are tested on the rest: {listing(self.regions.index[lacking])}"
            )
        return found


def products_of(predictors: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Over (shuffle, degree of freedom, cell)."""
    return (predictors.reshape(-1, len(residuals)) @ residuals).reshape(*predictors.shape[:2], -1)


def size_of(coefficients: np.ndarray) -> np.ndarray:
    """Over (degree of freedom, cell): the one that there is, or else their length."""
    return coefficients[0] if len(coefficients) == 1 else np.linalg.norm(coefficients, axis=0)


def _padded(values: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    out = np.zeros((len(is_whole), values.shape[1]), np.float32)
    out[is_whole] = values
    return out


def _residuals(design: Design, values: np.ndarray) -> np.ndarray:
    residuals = design.residuals(values.astype(float))
    residuals[:, np.abs(residuals).max(axis=0) <= _ROUNDING * np.abs(values).max(axis=0)] = 0
    return residuals


def _has_memory(
    design: Design, values: np.ndarray, is_whole: np.ndarray, channels: dict[int, list[Design]]
) -> bool:
    if design.order is None or design.strata is None:
        return False
    order = design.order[:_MOST_COMPARED]
    products = np.zeros((len(order), len(order)), np.float32)
    for row, (own, *_) in channels.items():
        residuals = _residuals(own, values[is_whole[:, row], row])
        errors = _padded(unit(residuals - own.directions @ (own.directions.T @ residuals)), is_whole[:, row])[
            order
        ]
        products += errors @ errors.T
    return likeness_of_neighbours(products) > _ALIKE_Z


def _allowing_for_skew(cosines: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Flips take the values for symmetric. Hall's correction of t for skewness counts where it lessens the effect."""
    count, centred = len(units), unit(units - units.mean(axis=0))
    skewness = np.sqrt(count) * (centred * centred * centred).sum(axis=0)
    size = cosines / np.sqrt(np.maximum(1 - np.square(cosines, dtype=float), _ROUNDING))
    corrected = size + skewness * size**2 / 3 + skewness**2 * size**3 / 27 + skewness / (6 * count)
    return np.sign(cosines) * np.minimum(np.abs(cosines), np.abs(corrected) / np.sqrt(1 + corrected**2))
