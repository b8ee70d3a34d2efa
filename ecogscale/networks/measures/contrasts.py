"""One patient's observed and shuffled contrasts, pooled over regions, for a block of the result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecogscale.kernels import synchrony
from ecogscale.kernels.cross_spectra import cross_spectra, pair_layout, pair_offsets, rounded_cross_spectra
from ecogscale.kernels.simd import aligned_empty
from ecogscale.kernels.synchrony import TILE_TRIALS, Contrasts
from ecogscale.networks.measures.log_power import LogPower
from ecogscale.networks.measures.measure import Measure
from ecogscale.networks.measures.sampling import Grid, span_of
from ecogscale.networks.nulls.blocks import LEADING
from ecogscale.networks.planning.epochs import SessionTrials
from ecogscale.networks.planning.plans import Plan
from ecogscale.schema import to_samples
from ecogscale.spectral.pyramid import Octaves
from ecogscale.spectral.wavelets import Morlet
from ecogscale.tasks import even_chunks, slices_of

_METRICS = {
    "plv": synchrony.PLV,
    "ppc": synchrony.PPC,
    "wpli": synchrony.WPLI,
    "wpli_debiased": synchrony.WPLI_DEBIASED,
}
_PASS_BYTES = 3 << 27  # of cross-spectra and sums, for one reading of the trials
_HELD_PASS_BYTES = 5 << 25  # the same, where the trials are in memory
_BATCH = 2 * TILE_TRIALS  # where the trials are too many to hold


class _Cell(NamedTuple):
    """The features (trial, part, offset) of one wavelet and one window or sample, from trial `first` on."""

    wavelet: int
    window: int
    share: float  # of that window
    features: np.ndarray
    first: int = 0
    slot: int = 0


@dataclass(frozen=True, eq=False)
class PatientContrast:
    plan: Plan
    measure: Measure
    logs: LogPower | None = None  # shared by the contrasts of one pass

    def _members(self) -> tuple[np.ndarray, list[tuple[str, ...]], np.ndarray]:
        """The features that count, the sorted regions or pairs of regions, and which each feature is in."""
        channels = self.plan.channels
        names, region = np.unique(channels["region"].to_numpy(dtype=object), return_inverse=True)
        if self.measure.is_power:
            return np.arange(len(channels)), [(name,) for name in names], region
        i, j = np.triu_indices(len(channels), 1)
        wanted = region[i] != region[j]
        if not self.measure.shared_contacts:
            ends = channels[["anode", "cathode"]].replace("", None).to_numpy()
            contacts = pd.factorize(ends.ravel())[0].reshape(-1, 2)
            same = (contacts[i, :, None] == contacts[j, None, :]) & (contacts[i, :, None] >= 0)
            wanted &= ~same.any(axis=(1, 2))
        i, j = i[wanted], j[wanted]
        low, high = np.minimum(region[i], region[j]), np.maximum(region[i], region[j])
        codes, targets = np.unique(low * len(names) + high, return_inverse=True)
        offsets = pair_offsets(len(channels), i, j)
        order = np.argsort(offsets)
        pairs: list[tuple[str, ...]] = [(names[c // len(names)], names[c % len(names)]) for c in codes]
        return offsets[order], pairs, targets[order]

    def units(self) -> list[tuple[str, ...]]:
        return self._members()[1]

    def block(self, freqs: slice, windows: slice, wanted_units: slice, labellings: slice) -> np.ndarray:
        """A part of (freq, window, unit, labelling). The shuffles follow the `LEADING` entries."""
        labels, measure = self.plan.labels, self.measure
        shuffles = slice(max(labellings.start - LEADING, 0), max(labellings.stop - LEADING, 0))
        orders = self.plan.orders(measure.seed, shuffles)
        offsets, units, targets = self._members()
        metric, sets = _METRICS.get(measure.metric, synchrony.WELCH), list(measure.freq_sets.values())[freqs]
        contrasts = Contrasts(np.vstack([labels, labels[orders]]), metric, offsets, targets)
        out = np.zeros(
            (len(sets), windows.stop - windows.start, len(units), LEADING + len(orders)), np.float32
        )
        entries = np.repeat(range(len(sets)), list(map(len, sets)))
        hertz = [freq for members in sets for freq in members]
        if measure.is_power:
            cells = self._power(hertz, windows)
        else:
            cells = self._spectra(hertz, windows, contrasts.carried_bytes)
        for cell in cells:
            entry = entries[cell.wavelet]
            weight = cell.share / len(sets[entry])
            contrasts.add(cell.features, weight, out[entry, cell.window], cell.first, cell.slot)
        return out[:, :, wanted_units, min(labellings.start, LEADING) : labellings.stop - shuffles.start]

    def _grids(self, session: SessionTrials, freqs: Sequence[float], windows: slice) -> list[Grid]:
        measure = self.measure
        cuts = to_samples(measure.edges[windows.start : windows.stop + 1], session.sfreq)
        return [Grid.of(Morlet(freq, measure.n_cycles, session.sfreq), cuts, measure) for freq in freqs]

    def _coefficients(self, grids: list[list[Grid]]) -> Iterator[tuple[int, int, Grid, np.ndarray]]:
        """Trial by trial, each wavelet's number, grid and coefficients. `grids` are each session's."""
        sessions = zip(self.plan.sessions, grids, strict=True)
        trials = ((own, trial) for session, own in sessions for trial in session.trials(*span_of(own)))
        for i, (own, trial) in enumerate(trials):
            signal = Octaves(*trial)
            yield from ((i, k, grid, grid.coefficients(signal)) for k, grid in enumerate(own))

    def _spectra(self, freqs: list[float], windows: slice, carried_bytes: int) -> Iterator[_Cell]:
        """Cross-spectra of each window or sample."""
        grids = [self._grids(session, freqs, windows) for session in self.plan.sessions]
        n_windows = windows.stop - windows.start
        if self.measure.averaging == "window":
            yield from self._cells(
                grids, np.arange(n_windows), np.ones(n_windows), carried_bytes, windows.start
            )
            return
        for counts, run in groupby(range(len(freqs)), lambda k: np.diff(grids[0][k].edges).tolist()):
            alike = list(run)
            own = [[session[k].by_sample() for k in alike] for session in grids]
            owner, shares = np.repeat(np.arange(n_windows), counts), np.repeat(1 / np.array(counts), counts)
            for cell in self._cells(own, owner, shares, carried_bytes):
                yield cell._replace(wavelet=alike[cell.wavelet])

    def _cells(
        self,
        grids: list[list[Grid]],
        owner: np.ndarray,
        shares: np.ndarray,
        carried_bytes: int,
        first_window: int = 0,
    ) -> Iterator[_Cell]:
        """Each segment has a share in the window that owns it. One pass over the trials makes as many as fit."""
        layout, n_trials = pair_layout(len(self.plan.channels)), len(self.plan.labels)
        # A cell holds every trial's features, or a batch of them and the sums so far: whichever is smaller.
        trial_bytes = 8 * layout[-1]
        size, held = min((n_trials * trial_bytes, n_trials), (_BATCH * trial_bytes + carried_bytes, _BATCH))
        is_held = all(session.held for session in self.plan.sessions)
        room = max(1, (_HELD_PASS_BYTES if is_held else _PASS_BYTES) // size)
        segments = even_chunks(len(owner), room)
        groups = even_chunks(len(grids[0]), max(1, room // len(owner)))
        shape = groups[0], segments[0], held, 2, layout[-1]
        features = aligned_empty(np.prod(shape[:-1]), layout[-1], np.float32).reshape(shape)
        for group, span in product(slices_of(groups), slices_of(segments)):
            own = [[grid.part(span) for grid in session[group]] for session in grids]
            for first, count in self._batches(own, features, first_window + span.start):
                for slot, (k, s) in enumerate(np.ndindex(len(own[0]), span.stop - span.start)):
                    at = span.start + s
                    yield _Cell(group.start + k, owner[at], shares[at], features[k, s, :count], first, slot)

    def _batches(
        self, grids: list[list[Grid]], features: np.ndarray, first_window: int
    ) -> Iterator[tuple[int, int]]:
        """Fill features[wavelet, segment] with trials. When that is full, give its first trial and their count."""
        layout, unit = pair_layout(len(self.plan.channels)), self.measure.metric in ("plv", "ppc")
        held, n_trials, by_window = (
            features.shape[2],
            len(self.plan.labels),
            self.measure.averaging == "window",
        )
        for i, k, grid, coefficients in self._coefficients(grids):
            if self.logs and by_window:
                self.logs.add(grid.wavelet.freq, i, first_window, coefficients, grid.edges)
            if unit and by_window and not grid.exact:
                rounded_cross_spectra(coefficients, grid.edges, unit, layout, features[k], i % held)
            else:
                cross_spectra(coefficients, grid.edges, unit, layout, features[k], i % held)
            if k == len(grids[0]) - 1 and (i % held == held - 1 or i == n_trials - 1):
                yield i - i % held, i % held + 1

    def _power(self, freqs: list[float], windows: slice) -> Iterator[_Cell]:
        logs = self.logs or LogPower(self.plan, freqs, len(self.measure.centres))
        lacking = {freq: span for freq in freqs if (span := logs.missing(freq))}
        for span, alike in groupby(lacking, lacking.__getitem__):
            missing = list(alike)
            grids = [self._grids(session, missing, span) for session in self.plan.sessions]
            for i, _, grid, coefficients in self._coefficients(grids):
                logs.add(grid.wavelet.freq, i, span.start, coefficients, grid.edges)
        for k, freq in enumerate(freqs):
            yield from (_Cell(k, window, 1.0, own) for window, own in enumerate(logs.features(freq)[windows]))
