"""One patient from epochs to source maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from ecogscale.anatomy.pairs import contact_positions
from ecogscale.errors import InputError, listing
from ecogscale.schema import COMMON_SPACE, XYZ
from ecogscale.sources.anatomy import Anatomy
from ecogscale.sources.epochs import EpochPlan, Epochs, EpochSettings
from ecogscale.sources.evaluation import explained_variance, sensitivity
from ecogscale.sources.forward import FURTHEST_MOVE, Forward, brought_inside, labelled
from ecogscale.sources.gamma import CYCLES, gamma_change
from ecogscale.sources.inverse import Inverse
from ecogscale.spectral.wavelets import Morlet, check_below_nyquist
from ecogscale.store.session import Session
from ecogscale.tasks import task

_FEWEST_CHANNELS = 4


@dataclass(frozen=True)
class Method:
    epochs: EpochSettings
    method: str
    snr: float | str
    diagonal: bool
    gamma_freqs: tuple[float, ...]
    resolution: float
    scalp_reference: tuple[float, float, float] | None
    frame: str | None

    @property
    def times(self) -> np.ndarray:
        first, last = (np.round(t / self.resolution, 6) for t in (self.epochs.tmin, self.epochs.tmax))
        return (np.arange(np.ceil(first), np.floor(last) + 1) * self.resolution).round(9)

    @property
    def in_baseline(self) -> np.ndarray:
        return (self.times >= self.epochs.baseline[0]) & (self.times < self.epochs.baseline[1])


class PatientPlan:
    """A patient's trials, and the contacts and the montage that the lead field must mirror."""

    def __init__(self, sessions: Sequence[Session], anatomy: Anatomy, method: Method) -> None:
        buffer = 5 * CYCLES / (2 * np.pi * min(method.gamma_freqs, default=np.inf))
        self.epochs, self.anatomy, self.method = EpochPlan(sessions, method.epochs, buffer), anatomy, method
        first, self.notes = self.epochs.sessions[0], self.epochs.notes
        if first.band != "voltage":
            raise InputError(f"It holds {first.band}, and sources need voltage.")
        if method.gamma_freqs:
            check_below_nyquist(method.gamma_freqs, first.sfreq, f"{first.title}, for gamma (--no-gamma)")
        frame = (
            method.frame if method.frame and first.space != COMMON_SPACE else anatomy.frame_of(first.space)
        )
        self.averaged = first.reference == "average"
        channels = first.channels[self.epochs.good]
        ends = np.stack(
            [anatomy.convert(xyz, frame) for xyz in contact_positions(channels, first.reference)], axis=1
        )
        if first.reference == "bipolar" and np.isnan(ends).all():
            raise InputError("It is bipolar, and its table places the channels but not their two contacts.")
        placed = np.isfinite(ends).all(axis=(1, 2))
        moved = np.zeros(ends.shape[:2])
        inside, distance = brought_inside(anatomy.head.inner_skull, ends[placed].reshape(-1, 3))
        ends[placed], moved[placed] = inside.reshape(-1, *ends.shape[1:]), distance.reshape(-1, ends.shape[1])
        moved = moved.max(axis=1)
        used = placed & (moved <= FURTHEST_MOVE)
        for rows, what in (
            (~placed, "left out channels with no position"),
            (placed & ~used, f"left out channels more than {FURTHEST_MOVE:g} mm outside the inner skull"),
            (
                used & (moved > 0),
                f"moved channels up to {moved[used].max(initial=0):.1f} mm, to bring them inside the inner skull",
            ),
        ):
            self.notes += [f"{what}: {listing(channels['name'][rows], 50)}"] * bool(rows.any())
        if used.sum() < _FEWEST_CHANNELS:
            raise InputError(
                f"Only {used.sum()} good channels lie in the head. Check the space of their positions."
            )
        self.names, self.ends, self.moved = channels["name"][used].tolist(), ends[used], moved[used]
        self.scalp_point = (
            None
            if method.scalp_reference is None
            else anatomy.convert(method.scalp_reference, COMMON_SPACE)[0]
        )

    def summary(self, solution: Delayed) -> Delayed:
        epochs = task("epochs", partial(self.epochs.read, self.names))
        solved = task("inverse", self._inverse, solution, epochs)
        changes = [
            task("gamma", partial(self._gamma, freq), epochs, solved) for freq in self.method.gamma_freqs
        ]
        return task("maps", self._maps, epochs, solved, changes)

    def _montage(self) -> np.ndarray:
        """Data and lead field are averaged again over the channels used, which need not be all that were."""
        return np.eye(len(self.names)) - self.averaged / len(self.names)

    def _inverse(self, solution: np.ndarray, epochs: Epochs) -> tuple[Inverse, np.ndarray, np.ndarray]:
        """The inverse, the evoked response, and the noise covariance of single trials."""
        sources, montage = self.anatomy.sources[XYZ].to_numpy(), self._montage()
        gain = Forward(self.anatomy.head, solution, self.ends.reshape(-1, 3), self.scalp_point)(sources)
        gain = gain[::2] - gain[1::2] if self.ends.shape[1] == 2 else gain
        field = labelled(
            np.tensordot(montage @ epochs.projector, gain, 1), self.names, self.ends.mean(axis=1), sources
        )
        evoked, covariance = (
            montage @ epochs.values.mean(axis=0, dtype=float),
            montage @ epochs.noise_covariance @ montage,
        )
        after = evoked[:, epochs.baseline.stop : epochs.core.stop]
        inverse = Inverse(
            field,
            covariance / len(epochs.values),
            snr=self.method.snr,
            diagonal=self.method.diagonal,
            data=after,
        )
        return inverse, evoked, covariance

    def _samples(self, epochs: Epochs) -> np.ndarray:
        nearest = np.rint((self.method.times - epochs.times[0]) * self.epochs.sfreq).astype(int)
        return nearest.clip(epochs.core.start, epochs.core.stop - 1)

    def _gamma(
        self, freq: float, epochs: Epochs, solved: tuple[Inverse, Any, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        weights, wavelet = solved[0].weights() @ self._montage(), Morlet(freq, CYCLES, self.epochs.sfreq)
        return gamma_change(epochs.values, weights, wavelet, self._samples(epochs), self.method.in_baseline)

    def _maps(
        self, epochs: Epochs, solved: tuple[Inverse, np.ndarray, np.ndarray], changes: list[Any]
    ) -> xr.Dataset:
        (inverse, evoked, covariance), method = solved, self.method
        sampled = evoked[:, self._samples(epochs)]
        out = sensitivity(inverse.lead_field, covariance).reset_coords(drop=True)
        out["amplitude"] = (
            ("source", "time"),
            inverse.apply(sampled, "mne" if method.method == "dspm" else method.method).values,
        )
        out["evoked"] = ("channel", "time"), sampled
        after = evoked[:, epochs.baseline.stop : epochs.core.stop]
        out["explained_variance"] = explained_variance(inverse, after, seed=method.epochs.seed)
        if changes:
            for name, dim, parts in zip(
                ("gamma", "channel_gamma"), ("source", "channel"), zip(*changes, strict=True), strict=True
            ):
                out[name] = (dim, "time"), np.mean(parts, axis=0, dtype=np.float32)
        centres = self.ends.mean(axis=1)
        places = pd.DataFrame(self.anatomy.convert(centres, "scanner", COMMON_SPACE), columns=XYZ)
        nearest = np.linalg.norm(self.anatomy.sources[XYZ].to_numpy() - centres[:, None], axis=2).argmin(
            axis=1
        )
        coords = {f"channel_{axis}": ("channel", places[axis].to_numpy()) for axis in XYZ}
        out = out.assign_coords(coords | {"time": ("time", method.times)})
        out = out.assign(
            nearest_source=("channel", nearest),
            moved=("channel", self.moved),
            n_trials=len(epochs.values),
            chosen_snr=inverse.snr,
        )
        return out.assign_attrs(notes=epochs.notes)
