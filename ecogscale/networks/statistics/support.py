"""How many patients bear a finding out, and whether it outlasts the loss of its strongest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from ecogscale.networks.nulls.cells import Band, Interval, in_band, in_interval
from ecogscale.networks.nulls.ensemble import Ensemble

_SUPPORTING_Z = 1.645  # a patient's own one-sided p of 0.05
_PATIENTS_FOR_EACH_DROPPED, _MOST_DROPPED = 5, 3
# The other patients together must reach this share of the strongest one's z, within these limits.
_SHARE_OF_STRONGEST, _NEEDED_Z = 0.75, (2.0, 3.5)


def patient_weights(
    ensemble: Ensemble, result: xr.Dataset, band: Band, interval: Interval, pooled: np.ndarray
) -> np.ndarray:
    """Each patient's own z as (unit, patient), and NaN where they have none. `pooled` is each unit's z.

    A mean of z-scores over cells varies by less than one. It is scaled so that the patients together give `pooled`.
    """
    if "patient_z" not in result:  # as in the first release's power contrasts
        return np.full((len(pooled), 1), np.nan)
    cells = result.variables["patient_z"].isel(
        freq=in_band(result, band), window=in_interval(result, interval)
    )
    units, (patients, labels) = ensemble.units_of(result), pd.factorize(result["sample_patient"].values)
    own = np.full((len(pooled), len(labels)), np.nan)
    own[units[units >= 0], patients[units >= 0]] = cells.mean(["freq", "window"]).values[units >= 0]
    own[~np.isfinite(own) | ~np.isfinite(pooled)[:, None]] = np.nan
    together = _together(own)
    if not (squares := np.nansum(together**2)):
        return own
    return own * np.sqrt(np.sum(pooled[np.isfinite(together)] ** 2) / squares)


def _together(own: np.ndarray) -> np.ndarray:
    """Stouffer's z over the patients of each unit."""
    with np.errstate(invalid="ignore"):
        return np.nansum(own, axis=1) / np.sqrt(np.isfinite(own).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Support:
    """Some tests, each of a sum of units' z-scores, with every patient's own part in them."""

    own: np.ndarray  # from `patient_weights`
    members: csr_array  # (test, unit)
    direction: np.ndarray  # of each test, 1 or −1
    is_net: np.ndarray  # Otherwise only the z-scores of that direction are summed.
    null_mean: np.ndarray  # of each sum, taken in its direction
    null_std: np.ndarray

    def _z(self, tests: slice, members: csr_array, sampled: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The tests of other networks, (unit, network), that may lack some of the `sampled` units."""
        direction, is_net, mean, std = (
            column[tests, None] for column in (self.direction, self.is_net, self.null_mean, self.null_std)
        )
        rises, falls = (members @ np.fmax(sign * weights, 0) for sign in (1, -1))
        sums = np.where(is_net, direction * (rises - falls), np.where(direction > 0, rises, falls))
        with np.errstate(invalid="ignore", divide="ignore"):
            share = (members @ np.isfinite(weights)) / (members @ sampled)[:, None]
            return (sums - share * mean) / (np.sqrt(share) * std)

    def units_of(self, test: int) -> np.ndarray:
        """Those of its members that were tested."""
        units = self.members.indices[self.members.indptr[test] : self.members.indptr[test + 1]]
        return units[np.isfinite(self.own[units]).any(axis=1)]

    def n_supporting(self) -> np.ndarray:
        z = self._z(slice(None), self.members, np.isfinite(self.own).any(axis=1), self.own)
        return (z > _SUPPORTING_Z).sum(axis=1)

    def rests_on_few(self, test: int) -> bool:
        """Whether it goes with its strongest patient, or with two of ten, or three of fifteen and more."""
        row = slice(test, test + 1)
        if not len(own := self.own[self.units_of(test)]):
            return False
        members, sampled = csr_array(np.ones((1, len(own)))), np.isfinite(own).any(axis=1)
        each = self._z(row, members, sampled, own)[0]
        dropped = np.clip(np.isfinite(each).sum() // _PATIENTS_FOR_EACH_DROPPED, 1, _MOST_DROPPED)
        strongest = np.argsort(-each)[:dropped]
        rest = self._z(row, members, sampled, _together(np.delete(own, strongest, axis=1))[:, None])
        return not rest.item() >= np.clip(_SHARE_OF_STRONGEST * each[strongest[0]], *_NEEDED_Z)
