"""Whether some patients have an effect, of either sign and in any of their channels, and how many do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from ecogscale.errors import InputError
from ecogscale.stats.permutation import PRODUCT_TIE, least_tied, p_largest

_ALPHA = 0.05  # of each patient's own test, and the error of the bound on prevalence
_TIE_BREAK = 1e-3


def prevalence_test(scores: xr.DataArray) -> xr.Dataset:
    """Test in which regions some patients have an effect, from each patient's own permutation test.

    Each score is ranked among its patient's shuffles, and −log p is summed over the patients, for the shuffles too.

    Parameters
    ----------
    scores : xarray.DataArray
        Over (patient, region, permutation), as ``trial_test(keep_scores=True)`` gives them: the observed score first,
        and then those of the shuffles, which must be the same in all of a patient's regions. Larger is further from
        chance, and a region that a patient lacks is NaN. A dimension such as term counts as further regions.

    Returns
    -------
    xarray.Dataset
        Over region: ``p_any``, which holds for all the regions at once; ``n_with_effect``, the patients whose own p
        there is 0.05 or less; and ``prevalence``, a lower 95 % bound on the share of such patients who truly have an
        effect.

    Examples
    --------
    >>> scores = xr.DataArray(np.random.default_rng(0).random((8, 1, 1000)), dims=("patient", "region", "permutation"))
    >>> scores[:4, 0, 0] = 2
    >>> bool(es.stats.prevalence_test(scores)["p_any"] < 0.01)
    True
    """
    if not isinstance(scores, xr.DataArray) or not {"patient", "permutation"} < set(scores.dims):
        raise InputError("scores must be a DataArray over patient, region and permutation.")
    ordered = scores.transpose(..., "patient", "permutation")
    regions = ordered.isel(patient=0, permutation=0, drop=True)
    found = concluded(list(map(evidence_of, ordered.values.reshape(-1, *ordered.shape[-2:]))))
    coords = {name: own for name, own in regions.coords.items() if own.dims}
    return xr.Dataset(
        {name: (regions.dims, own.reshape(regions.shape)) for name, own in found.items()}, coords
    )


class Evidence(NamedTuple):
    """Of one region."""

    combined: np.ndarray  # for each permutation
    n_with_effect: int
    n_patients: int


def evidence_of(scores: np.ndarray) -> Evidence:
    own = scores[np.isfinite(scores).all(axis=1)].astype(float)
    p = np.array([_ranked(patient) for patient in own]).reshape(own.shape)
    combined = _combined(own, p) if len(own) else np.full(own.shape[1], np.nan)
    return Evidence(combined, int((p[:, 0] <= _ALPHA).sum()), len(own))


def concluded(regions: Sequence[Evidence]) -> dict[str, np.ndarray]:
    combined, found, sampled = map(np.array, zip(*regions, strict=True))
    least_share = np.where(found, stats.beta.ppf(_ALPHA, np.maximum(found, 1), sampled - found + 1), 0)
    return {
        "p_any": p_largest(combined),
        "n_with_effect": found,
        "prevalence": np.maximum(0, (least_share - _ALPHA) / (1 - _ALPHA)),
    }


def _ranked(scores: np.ndarray) -> np.ndarray:
    """The p of each score among them all."""
    order, p = np.argsort(scores), np.empty(len(scores))
    ordered = scores[order]  # Searching for values in order is several times as fast.
    p[order] = (len(scores) - np.searchsorted(ordered, least_tied(ordered, PRODUCT_TIE))) / len(scores)
    return p


def _combined(scores: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Fisher's sum as a normal deviate, after Wilson and Hilferty, so that regions of any size can be compared."""
    variance = 1 / (9 * len(p))
    z = (np.cbrt(-np.log(p).mean(axis=0)) - 1 + variance) / np.sqrt(variance)
    # Ranks end at the number of shuffles, which with few patients some shuffle of some region always reaches.
    sizes = scores.mean(axis=1, keepdims=True)
    return z + _TIE_BREAK * np.log1p(np.abs(scores) / np.where(sizes > 0, sizes, 1)).mean(axis=0)
