"""A mean response as a sum of decays and bumps, so that a peak can be measured without the decay under it."""

from collections.abc import Callable

import numpy as np

from ecogscale.evoked_network import filters
from ecogscale.evoked_network.filters import TINY

_DECAY, _BUMP, _SURGE = range(3)  # A bump is a Gaussian. A surge sets in at once, and falls back slowly.
_BIN = 0.002  # seconds
_TAUS = (0.003, 1.0)  # seconds
_STARTS = (  # kind, scale and time, in seconds
    [(_DECAY, 0.03, 0)],
    [(_DECAY, 0.01, 0), (_DECAY, 0.15, 0)],
    [(_DECAY, 0.03, 0), (_SURGE, 0.012, 0.01)],
)
_WIDTHS = (0.0025, 0.08)  # a bump's deviation in seconds
_RISE = 2.5  # deviations that a bump lies after the pulse, or else it could pass for a decay
_LEAD = 0.003  # seconds for which the decay must be seen before a surge, for the same reason
_MOST_TERMS = 7
_WORTH = 15  # times the noise's variance, which a term must explain
_MIXED = 4  # terms that decays of opposite signs cost, since they can mimic an N1
_FINEST = 1e-4  # of the mean's energy; less is not worth a term
_RIDGE = 1e-4  # against large terms that cancel
_STEPS, _SETTLED = 12, 0.01


def _whitening(noise: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """In two passes, since bins this short follow each other closely."""
    first = float(filters.serial_correlation(noise))
    second = float(filters.serial_correlation(filters.whitened(noise, first)))
    return lambda values: filters.whitened(filters.whitened(values, first), second)


class Waves:
    """Terms are added greedily, and each time all are refitted. A term is a row: its kind, log scale and time."""

    def __init__(self, times: np.ndarray, has_lead: bool) -> None:
        """Only with a lead, before any response begins, can a surge be told from a decay."""
        self.starts = _STARTS if has_lead else _STARTS[:-1]
        self.times, self.width = times, filters.bin_width(times, _BIN)
        self.mains = filters.mains_waves(times, constant=False)
        self.widths = np.maximum(_WIDTHS, 0.7 * (times[1] - times[0]))
        widths = np.geomspace(self.widths[0], self.widths[1], 7)
        bumps = [
            (_BUMP, np.log(width), centre)
            for width in widths
            for centre in np.arange(
                max(times[0] + width, _RISE * width), times[-1], max(width, np.ptp(times) / 200)
            )
        ]
        surges = [(_SURGE, np.log(width), times[0] + lead * _LEAD) for width in widths for lead in (1, 2, 3)]
        self.candidates = np.reshape(bumps + surges if has_lead else bumps, (-1, 3))
        self.shapes = self._reduced(self._curves(self.candidates)[0])

    def decay(self, trials: np.ndarray) -> np.ndarray:
        """The decay in the mean of these (trial, time)."""
        reduced = self._reduced(trials)
        deviations = reduced - reduced.mean(axis=0)
        whiten = _whitening(deviations)
        target = whiten(reduced.mean(axis=0))
        noise = np.mean(whiten(deviations) ** 2) / (len(trials) - 1)
        least = max(_WORTH * noise, _FINEST * target @ target)
        # Bumps that come first take the place of a second decay or a surge for good, so those have their own starts.
        fits = [self._fit(start, target, whiten, least) for start in self.starts]
        _, terms, sizes = min(fits, key=lambda fit: fit[0])
        return (sizes * (terms[:, 0] == _DECAY)) @ self._curves(terms)[0]

    def _fit(self, start: list, target: np.ndarray, whiten: Callable, least: float) -> tuple:
        """The cost, the terms and their sizes, beginning with these terms. Each term must explain `least`."""
        terms = np.array([(kind, np.log(scale), time) for kind, scale, time in start])
        terms, shapes = self._moved(terms, np.zeros(2 * len(terms))), whiten(self.shapes)
        lengths = (shapes**2).sum(axis=1)
        while True:
            terms, sizes, rest, basis = self._refit(terms, target, whiten)
            taken = ((shapes @ np.linalg.qr(basis.T)[0]) ** 2).sum(axis=1)
            gains = (shapes @ rest) ** 2 / ((1 + _RIDGE) * lengths - taken + TINY)
            if gains.max(initial=0) <= least or len(terms) == _MOST_TERMS:
                is_mixed = np.ptp(np.sign(sizes[terms[:, 0] == _DECAY])) > 0
                return rest @ rest + least * (len(terms) + _MIXED * is_mixed), terms, sizes
            terms = np.vstack([terms, self.candidates[gains.argmax()]])

    def _reduced(self, values: np.ndarray) -> np.ndarray:
        return filters.binned(filters.without(values, self.mains), self.width)

    def _curves(self, terms: np.ndarray) -> np.ndarray:
        """Over (3, term, time): each curve, and its slopes with the log scale and with its time in scales."""
        is_decay, is_bump, is_surge = (terms[:, :1] == kind for kind in (_DECAY, _BUMP, _SURGE))
        x = (self.times - np.where(is_decay, self.times[0], terms[:, 2:])) / np.exp(terms[:, 1:2])
        falling = np.exp(-np.clip(np.where(is_bump, x**2 / 2, x), 0, 50)) * (is_bump | (x >= 0))
        descent = falling * np.where(is_bump, x, np.where(is_surge, x - 1, 1))
        return np.array([np.where(is_surge, x * falling, falling), descent * x, descent * ~is_decay])

    def _moved(self, terms: np.ndarray, step: np.ndarray) -> np.ndarray:
        kinds, (stretch, shift) = terms[:, 0], np.clip(step.reshape(2, -1), -1, 1)
        limits = np.where(kinds[:, None] == _DECAY, _TAUS, self.widths)
        scale = np.clip(np.exp(terms[:, 1] + stretch), *limits.T)
        earliest = np.where(
            kinds == _BUMP, np.maximum(self.times[0] + scale, _RISE * scale), self.times[0] + _LEAD
        )
        return np.column_stack([kinds, np.log(scale), np.maximum(terms[:, 2] + shift * scale, earliest)])

    def _refit(self, terms: np.ndarray, target: np.ndarray, whiten: Callable) -> tuple[np.ndarray, ...]:
        """Levenberg and Marquardt's method, with the sizes solved for at each step."""
        best: tuple[np.ndarray, ...] = (terms,)
        error, damping, trial = np.inf, 1e-3, terms
        for _ in range(_STEPS):
            basis, *slopes = whiten(self._reduced(self._curves(trial)))
            gram = basis @ basis.T
            inverse = np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + TINY), basis)
            sizes = inverse @ target
            rest = target - sizes @ basis
            if (now := target @ rest) < error:
                is_settled = now > (1 - _SETTLED) * error
                best, error, damping = (trial, sizes, rest, basis), now, damping / 5
                if is_settled:
                    break
                jacobian = np.vstack([sizes[:, None] * slope for slope in slopes])
                jacobian -= jacobian @ inverse.T @ basis
                normal, gradient = jacobian @ jacobian.T, jacobian @ rest
            else:
                damping = max(20 * damping, 0.05)
            step = np.linalg.solve(normal + np.diag(damping * normal.diagonal() + TINY), gradient)
            trial = self._moved(best[0], step)
        return best
