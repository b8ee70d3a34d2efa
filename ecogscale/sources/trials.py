"""A patient's single trials, kept at the channels, and their sLORETA maps under any labelling."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from operator import add

import numpy as np
import xarray as xr

from ecogscale.kernels.products import PANEL, add_squares, pack_panels
from ecogscale.sources.epochs import Epochs, trial_shares
from ecogscale.sources.gamma import Passband
from ecogscale.stats.permutation import named_flips, permutations
from ecogscale.tasks import spans

LARGE = ("weights", "trial_waves", "gamma_weights", "trial_gamma")
# Trials are kept in float16, whose rounding is a two-thousandth of one trial's size, with their peak scaled to this.
_PEAK = 1e4
_TRIALS = 128  # whose power is held at a time


def at_channels(
    epochs: Epochs,
    samples: np.ndarray,
    weights: np.ndarray,
    band: Passband | None,
    gamma_weights_for: Callable[[np.ndarray], np.ndarray],
    in_baseline: np.ndarray,
) -> xr.Dataset:
    """What a summary keeps, so that the pool can redo the patient's maps with other signs or labels."""
    waves = np.empty((len(epochs), weights.shape[2], len(samples)), np.float32)
    bursts = np.empty((2 if band else 0, *waves.shape), np.float32)  # real and imaginary
    for trial, epoch in enumerate(chain.from_iterable(epochs.batches())):
        waves[trial] = epoch[:, samples]
        if band:
            burst = band.transform(epoch)[:, samples - band.reach]
            bursts[:, trial] = burst.real, burst.imag
    values, scale = _halved(waves)
    weights = (weights * scale).astype(np.float32)
    out = xr.Dataset(
        {
            "weights": (("source", "orientation", "channel"), weights),
            "trial_waves": (("trial", "channel", "time"), values),
            "trial_label": ("trial", epochs.labels),
            "trial_session": ("trial", epochs.session_numbers),
        }
    )
    if band:
        values, _ = _halved(bursts)
        # Weights that were fitted to the baseline alone would quieten it, and so make gamma seem to rise.
        weights = gamma_weights_for(_covariance(values)).astype(np.float32)
        rows = weights.reshape(-1, weights.shape[2]).astype(float)
        out = out.assign(
            gamma_weights=(out["weights"].dims, weights),
            trial_gamma=(("part", "trial", "channel", "time"), values),
            baseline_power=(rows.T @ rows * _covariance(values[..., in_baseline])).sum() / len(weights),
        )
    return out


def _covariance(parts: np.ndarray) -> np.ndarray:
    """Of complex signals that are given as (real or imaginary, trial, channel, time)."""
    epochs = (epoch.astype(float) for part in parts for epoch in part)
    return reduce(add, (epoch @ epoch.T for epoch in epochs)) / (parts.shape[1] * parts.shape[3])


def _halved(values: np.ndarray) -> tuple[np.ndarray, float]:
    scale = float(max(values.max(), -values.min())) / _PEAK
    return np.divide(values, scale, out=np.empty(values.shape, np.float16)), scale


@dataclass(frozen=True, eq=False)
class Trials:
    """The variables of `at_channels`. Those of a stored summary are read only when a map is asked for."""

    patient: str
    kept: Mapping[str, xr.Variable]

    @classmethod
    def of(cls, patient: str, summary: xr.Dataset) -> "Trials":
        names = (*LARGE, "trial_label", "trial_session", "baseline_power")
        return cls(patient, {name: summary.variables[name] for name in names if name in summary})

    def labellings(self, seed: int, count: int) -> np.ndarray:
        """Each trial's weight in the observed map and in `count` null ones, as (labelling, trial)."""
        labels = self.kept["trial_label"].values
        shares = trial_shares(labels).astype(np.float32)
        if labels.all():
            signs = named_flips(seed, self.patient, (count, len(labels))).astype(np.float32)
            return np.vstack([shares, signs * shares])
        orders = permutations(seed, self.patient, self.kept["trial_session"].values, slice(0, count))
        return np.vstack([shares, shares[orders]])

    def _rows(self, name: str, sources: slice, factors: np.ndarray) -> np.ndarray:
        weights = self.kept[name][sources].values * factors[:, None, None]
        return np.ascontiguousarray(weights.reshape(-1, weights.shape[2]), np.float32)

    def add_evoked(self, sources: slice, labellings: np.ndarray, share: np.ndarray, total: "Sums") -> None:
        """Add each source's `share` of the norm of sLORETA's estimate."""
        waves = labellings @ self.kept["trial_waves"].values.astype(np.float32).swapaxes(0, 1)
        add_squares(
            self._rows("weights", sources, share),
            pack_panels(waves.reshape(len(waves), -1)),
            True,
            total.padded,
        )

    def add_gamma(
        self, sources: slice, labellings: np.ndarray, share: np.ndarray, total: "Sums", windows: np.ndarray
    ) -> None:
        """Add each source's `share` of its change in power, as a multiple of all sources' mean in the baseline."""
        rows = self._rows("gamma_weights", sources, np.sqrt(share / self.kept["baseline_power"].values))
        kept = self.kept["trial_gamma"].values
        for trials in spans(labellings.shape[1], _TRIALS):
            power = Sums(len(share), trials.stop - trials.start, len(windows))
            for part in kept[:, trials]:
                signal = np.ascontiguousarray(part.swapaxes(0, 1), np.float32)
                add_squares(rows, pack_panels(signal.reshape(len(signal), -1)), False, power.padded)
            weights = np.ascontiguousarray(labellings[:, trials])
            for own, out in zip(power.values, total.values, strict=True):
                out += weights @ (own @ windows)


class Sums:
    """Zeros as (source, labelling or trial, time), within the margins that the kernel writes into."""

    def __init__(self, n_sources: int, n_maps: int, n_times: int) -> None:
        self.padded = np.zeros((n_sources + 1, -(-n_maps * n_times // PANEL) * PANEL), np.float32)
        self.values = self.padded[:n_sources, : n_maps * n_times].reshape(n_sources, n_maps, n_times)
