"""The group's null in two stages: each draw takes one labelling from every patient, the observed one included.

Where the labels mean nothing, the observed network is one more such draw, so the test is exact.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ecogscale.kernels.draws import CELLS, add_drawn_sums, drawn_tests, drawn_values
from ecogscale.stats.permutation import TIE
from ecogscale.stats.seeds import generator

WHOLE = ("positive", "negative", "mean")


@dataclass(frozen=True, eq=False)
class Draws:
    """Each method takes a block of the patients' labellings, as (sample, any cells, labelling)."""

    order: np.ndarray  # the samples that count, by unit
    starts: np.ndarray  # where each unit's begin in that, and its length last
    patients: np.ndarray  # of each sample
    choices: np.ndarray  # (patient, draw); draw 0 is the observed one

    @classmethod
    def of(
        cls,
        seed: int,
        patients: np.ndarray,
        units: np.ndarray,
        n_units: int,
        n_labellings: int,
        draws: np.ndarray,
    ) -> "Draws":
        """`patients` and `units` describe the samples, and a unit of −1 is none. `draws` are the null's numbers."""
        numbers, labels = pd.factorize(patients)
        choices = np.zeros((len(labels), 1 + len(draws)), np.int32)
        for row, patient in zip(choices, labels, strict=True):
            row[1:] = generator(seed, "choices", patient).integers(n_labellings, size=draws.max() + 1)[draws]
        order = np.argsort(units, kind="stable")[(units < 0).sum() :]
        return cls(order, np.searchsorted(units[order], np.arange(n_units + 1)), numbers, choices)

    def only(self, draws: slice) -> "Draws":
        return replace(self, choices=np.ascontiguousarray(self.choices[:, draws]))

    @property
    def _plan(self) -> tuple[np.ndarray, ...]:
        return self.order, self.starts, self.patients, self.choices * CELLS

    def _empty(self, block: np.ndarray, length: int) -> np.ndarray:
        return np.full((len(self.starts) - 1, math.prod(block.shape[1:-1]), length), np.nan, np.float32)

    def values(self, block: np.ndarray) -> np.ndarray:
        """As (unit, the cells, draw)."""
        out = self._empty(block, self.choices.shape[1])
        drawn_values(_flat(block), self._plan, out)
        return out.reshape(len(out), *block.shape[1:-1], -1)

    def tests(self, block: np.ndarray) -> np.ndarray:
        """As (unit, the cells, the observed value or z or the two-sided p)."""
        return self._tests(block, 0)[0]

    def tests_and_whole(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also all units' summed positive z-scores, their negative ones and their mean, as (those, the cells, draw)."""
        cells = block.shape[1:-1]
        tests, sums = self._tests(block, -(-math.prod(cells) // CELLS))
        whole = sums.transpose(1, 0, 3, 2).reshape(len(WHOLE), -1, sums.shape[2])[:, : math.prod(cells)]
        count = np.isfinite(tests[..., 0]).sum(axis=0).reshape(-1, 1)
        whole[-1] /= np.maximum(count, 1)
        return tests, np.where(count, whole, np.nan).reshape(len(WHOLE), *cells, -1)

    def _tests(self, block: np.ndarray, n_sums: int) -> tuple[np.ndarray, np.ndarray]:
        out, sums = (
            self._empty(block, 3),
            np.zeros((n_sums, len(WHOLE), self.choices.shape[1], CELLS), np.float32),
        )
        drawn_tests(_flat(block), self._plan, TIE, out, sums)
        return out.reshape(len(out), *block.shape[1:-1], -1), sums

    def sums(self, block: np.ndarray, groups: csr_array) -> np.ndarray:
        """Positive, negative and all z-scores summed in each group of units, as (the cells, sign, group, draw)."""
        values, members, parts = _flat(block), csr_array(groups.T), []
        for first in range(0, values.shape[1], CELLS):
            out = np.zeros((groups.shape[0], 2, self.choices.shape[1], CELLS), np.float32)
            add_drawn_sums(
                values, self._plan, first, (members.indptr.astype(int), members.indices.astype(int)), out
            )
            parts.append(out.transpose(3, 1, 0, 2)[: values.shape[1] - first])
        signed = np.concatenate(parts)
        sums = np.concatenate([signed, signed[:, :1] - signed[:, 1:]], axis=1)
        sampled = (np.diff(self.starts) > 0) & np.isfinite(values[0, 0, 0])
        sums[:, :, groups @ sampled == 0] = np.nan
        return sums.reshape(*block.shape[1:-1], *sums.shape[1:])

    @property
    def shares(self) -> np.ndarray:
        """Each sample's weight in its unit's mean."""
        counts, shares = np.diff(self.starts), np.zeros(len(self.patients), np.float32)
        shares[self.order] = 1 / np.repeat(counts, counts)
        return shares


def _flat(block: np.ndarray) -> np.ndarray:
    return np.require(block.reshape(len(block), -1, block.shape[-1]), np.float32, ["C", "W"])
