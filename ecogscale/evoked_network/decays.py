"""Trials as the test sees them: whitened, and without the decay of a contact that is shedding a pulse's charge."""

from dataclasses import dataclass

import numpy as np

from ecogscale.evoked_network import filters
from ecogscale.evoked_network.filters import TINY, without

_TAUS = np.geomspace(0.003, 3, 120)  # seconds
_BIN = 0.004  # seconds; a response has little that is faster
_LEAST_SINE = 1e-4  # of the angle between two terms that can be told apart
_PAIR_STEP = 3  # of the time constants, when two are sought together
_LEFT = 0.75  # A second term must leave less than this share of what the first left.
_FADING = 1.25  # A fast term this many times a slow one of the other sign is no wave's rise.
_FORETOLD = 0.3  # the error with which two terms must foretell an earlier sample
_MISFIT = 0.005  # of a decay's energy, by which it may differ from two exponentials
_SHAPES = 7  # that span every decay
_FAST, _SLOW = _PAIR_STEP * np.array(np.triu_indices(len(_TAUS) // _PAIR_STEP, 1))


@dataclass(frozen=True)
class _Decays:
    """Exponentials as the filters leave them: of unit length, with the lengths that they had."""

    units: np.ndarray
    lengths: np.ndarray
    cosines: np.ndarray  # of each pair
    shapes: np.ndarray  # orthogonal, over (time, shape)

    @classmethod
    def of(cls, curves: np.ndarray) -> "_Decays":
        lengths = np.linalg.norm(curves, axis=1) + TINY
        units = curves / lengths[:, None]
        shapes = np.linalg.eigh(units.T @ units)[1][:, ::-1][:, :_SHAPES]
        return cls(units, lengths, (units @ units.T)[_FAST, _SLOW], shapes)


def without_decays(values: np.ndarray, times: np.ndarray, start: float) -> np.ndarray:
    """Project fitted exponentials and the mains out of (channel, trial, time) from `start` on, and whiten the rest.

    A channel's trials share their time constants, but each has its own sizes, since polarity may alternate.
    """
    first = int(np.searchsorted(times, start))
    later, earlier = times[first:], int(np.searchsorted(times, start / 2))
    waves, width = filters.mains_waves(later), filters.bin_width(later, _BIN)
    trials = filters.binned(without(values[..., first:], waves), width)
    curves = filters.binned(without(np.exp(-(later - later[0]) / _TAUS[:, None]), waves), width)
    falls = (values[..., earlier] - values[..., first]).mean(axis=1)
    growth = np.exp(np.minimum(np.outer(later[0] - [times[earlier], 0], 1 / _TAUS), 50))
    commonest = np.linalg.eigh(curves.T @ curves)[1][:, -2:]
    correlations = filters.serial_correlation(without(trials, commonest))
    for correlation in np.unique(correlations):
        decays = _Decays.of(filters.whitened(curves, correlation))
        for channel in np.flatnonzero(correlations == correlation):
            own = filters.whitened(trials[channel], correlation)
            trials[channel] = _residuals(own, decays, falls[channel], growth)
    return trials


def _residuals(trials: np.ndarray, decays: _Decays, fall: float, growth: np.ndarray) -> np.ndarray:
    """Each term takes some of a true response too, so there are only as many as the decay calls for."""
    # The mean counts again, so a fit takes more from the trials as they are than from a flip: p errs upwards.
    mean = trials.mean(axis=0)
    loadings = np.vstack([trials, len(trials) * mean]) @ decays.units.T
    one = _projected(trials, decays.units[[(loadings**2).sum(axis=0).argmax()]])
    two = _projected(trials, decays.units[_pair(loadings, decays, fall, growth)])
    needs_two = (two**2).sum() < _LEFT * (one**2).sum() or _shared(two) < _LEFT * _shared(one)
    rest = two if needs_two else one
    # What is tiny beside the decay may be its own third term, or its time constant's rounding.
    is_dwarfed = abs(_shared(two)) < _MISFIT * _shared(trials)
    return without(trials, decays.shapes) if is_dwarfed and _shared(trials) > (two**2).sum() else rest


def _pair(loadings: np.ndarray, decays: _Decays, fall: float, growth: np.ndarray) -> list[int]:
    """The best two terms whose sum is a decay. Two of opposite signs can also mimic the rise and fall of an N1.

    So they must fade from the window's start. Or else they must fade from the pulse, and foretell the mean's `fall`
    just before the window. `growth` is how much larger each term was at that earlier time, and at the pulse.
    """
    first, second, cosines = loadings[:, _FAST], loadings[:, _SLOW], decays.cosines
    sines = np.maximum(1 - cosines**2, _LEAST_SINE**2)
    fast, slow = (first - cosines * second) / sines, (second - cosines * first) / sines
    gains = (fast * first + slow * second).sum(axis=0)
    scale = (len(loadings) - 1) * decays.lengths
    fast, slow, (earlier, at_pulse) = fast[-1] / scale[_FAST], slow[-1] / scale[_SLOW], growth
    fades = (fast * slow >= 0) | (np.abs(fast) > _FADING * np.abs(slow))
    faded = np.abs(fast * at_pulse[_FAST]) > _FADING * np.abs(slow * at_pulse[_SLOW])
    error = fast * (earlier[_FAST] - 1) + slow * (earlier[_SLOW] - 1) - fall
    best = (gains * (fades | faded & (np.abs(error) < _FORETOLD * abs(fall)))).argmax()
    return [_FAST[best], _SLOW[best]]


def _projected(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return without(values, np.linalg.qr(terms.T)[0])


def _shared(trials: np.ndarray) -> float:
    """The energy that trials have in common: the sum of the products of every two."""
    return float((trials.sum(axis=0) ** 2).sum() - (trials**2).sum())
