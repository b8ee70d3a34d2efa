"""One patient's observed and shuffled contrasts, pooled over regions, for a block of the result."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ecogscale.kernels import synchrony
from ecogscale.kernels.simd import aligned_empty
from ecogscale.kernels.synchrony import Contrasts, cross_spectra, pair_layout, pair_offsets
from ecogscale.networks.plans import Plan, TimeFrequency
from ecogscale.spectral.convolution import from_lanes
from ecogscale.spectral.wavelets import Morlet
from ecogscale.stats.permutation import permutations
from ecogscale.store.epochs import to_samples
from ecogscale.tasks import spans

METRICS = {
    "plv": synchrony.PLV,
    "ppc": synchrony.PPC,
    "wpli": synchrony.WPLI,
    "wpli_debiased": synchrony.WPLI_DEBIASED,
}
_FEATURE_BYTES, _HELD_BYTES = 1 << 27, 1 << 29

Batches = Iterable[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Method:
    metric: str  # one of METRICS, or "power"
    grid: TimeFrequency
    freq_sets: tuple[tuple[float, ...], ...]  # the frequencies averaged into each entry of the result
    averaging: str
    shared_contacts: bool
    n_permutations: int
    seed: int


@dataclass(frozen=True, eq=False)
class PatientContrast:
    plan: Plan
    method: Method

    @cached_property
    def _members(self) -> tuple[np.ndarray, list[tuple[str, ...]], np.ndarray]:
        """The features that count, the sorted regions or pairs of regions, and which each feature is in."""
        channels = self.plan.channels
        names, region = np.unique(channels["region"].to_numpy(dtype=object), return_inverse=True)
        if self.method.metric == "power":
            return np.arange(len(channels)), [(name,) for name in names], region
        i, j = np.triu_indices(len(channels), 1)
        wanted = region[i] != region[j]
        if not self.method.shared_contacts:
            contacts = pd.factorize(channels[["anode", "cathode"]].replace("", None).to_numpy().ravel())[
                0
            ].reshape(-1, 2)
            wanted &= ~((contacts[i, :, None] == contacts[j, None, :]) & (contacts[i, :, None] >= 0)).any(
                axis=(1, 2)
            )
        i, j = i[wanted], j[wanted]
        low, high = np.minimum(region[i], region[j]), np.maximum(region[i], region[j])
        codes, targets = np.unique(low * len(names) + high, return_inverse=True)
        offsets = pair_offsets(len(channels), i, j)
        order = np.argsort(offsets)
        return (
            offsets[order],
            [(names[c // len(names)], names[c % len(names)]) for c in codes],
            targets[order],
        )

    @property
    def units(self) -> list[tuple[str, ...]]:
        return self._members[1]

    def block(self, freqs: slice, windows: slice, shuffles: slice) -> np.ndarray:
        """(unit, freq, window, 1 + shuffles), with the observed contrast first."""
        labels, method = self.plan.labels, self.method
        orders = permutations(method.seed, self.plan.patient, self.plan.session_numbers, shuffles)
        contrasts = Contrasts(
            np.vstack([labels, labels[orders]]), METRICS.get(method.metric, synchrony.WELCH)
        )
        offsets, units, targets = self._members
        weights, sets = 1 / np.bincount(targets)[targets], method.freq_sets[freqs]
        out = np.zeros((len(sets), windows.stop - windows.start, len(units), 1 + len(orders)), np.float32)
        is_power = method.metric == "power"
        edges = method.grid.edges if is_power else method.grid.edges[windows.start : windows.stop + 1]
        trials = trial_reader(self.plan, edges, min(map(min, sets)), method.grid.n_cycles)
        for entry, members in zip(out, sets, strict=True):
            for freq in members:
                cells = self._power(trials, freq, windows) if is_power else self._spectra(trials, freq, edges)
                for window, share, features in cells:
                    contrasts.add(features, offsets, targets, weights * share / len(members), entry[window])
        return out.transpose(2, 0, 1, 3)

    def _spectra(
        self, trials: Callable[[int], Batches], freq: float, edges: np.ndarray
    ) -> Iterator[tuple[int, float, np.ndarray]]:
        """Cross-spectra (trial, 2, pair) of each window or sample, with its window and its share of that."""
        cuts = [to_samples(edges, session.sfreq) for session in self.plan.sessions]
        owner, shares = np.arange(len(edges) - 1), np.ones(len(edges) - 1)
        if self.method.averaging == "sample":
            lengths = np.diff(cuts[0])
            owner, shares = np.repeat(owner, lengths), np.repeat(1 / lengths, lengths)
            cuts = [np.arange(cuts[0][0], cuts[0][-1] + 1)] * len(cuts)
        layout, n_trials = pair_layout(len(self.plan.channels)), len(self.plan.labels)
        unit = self.method.metric in ("plv", "ppc")
        step = min(len(owner), max(1, _FEATURE_BYTES // (8 * n_trials * layout[-1])))
        features = aligned_empty(step * n_trials * 2, layout[-1], np.float32).reshape(step, n_trials, 2, -1)
        for span in spans(len(owner), step):
            trial = 0
            for number, session in enumerate(self.plan.sessions):
                wavelet, own = (
                    Morlet(freq, self.method.grid.n_cycles, session.sfreq),
                    cuts[number][span.start : span.stop + 1],
                )
                for lanes, onsets in trials(number):
                    for onset in onsets:
                        coefficients = wavelet.of_lanes(lanes, onset + own[0], own[-1] - own[0])
                        cross_spectra(coefficients, own - own[0], unit, layout, features, trial)
                        trial += 1
            yield from zip(owner[span], shares[span], features, strict=False)

    def _power(
        self, trials: Callable[[int], Batches], freq: float, windows: slice
    ) -> Iterator[tuple[int, float, np.ndarray]]:
        """Log power (trial, 1, channel) of each window, standardised within its session."""
        grid, n, sessions = self.method.grid, len(self.plan.channels), []
        for number, session in enumerate(self.plan.sessions):
            wavelet, cuts = Morlet(freq, grid.n_cycles, session.sfreq), to_samples(grid.edges, session.sfreq)
            means, level, spread = [], [], []
            for lanes, onsets in trials(number):
                for onset in onsets:
                    logs = np.log(wavelet.power_of_lanes(lanes, onset + cuts[0], cuts[-1] - cuts[0]))
                    logs = np.ascontiguousarray(from_lanes(logs, n))
                    means.append(np.add.reduceat(logs, cuts[:-1] - cuts[0], axis=1) / np.diff(cuts))
                    level.append(logs.mean(axis=1))
                    spread.append(logs.var(axis=1))
            scale = np.sqrt(np.mean(spread, axis=0) + np.var(level, axis=0)) + 1e-12
            sessions.append((np.array(means) - np.mean(level, axis=0, dtype=float)[:, None]) / scale[:, None])
        features = np.ascontiguousarray(
            np.concatenate(sessions).transpose(2, 0, 1)[windows], dtype=np.float32
        )
        return ((window, 1.0, values[:, None]) for window, values in enumerate(features))


def trial_reader(plan: Plan, edges: np.ndarray, lowest: float, n_cycles: float) -> Callable[[int], Batches]:
    """Gives a session's trials, with a wavelet's reach around `edges`. They are read once if they fit in memory."""
    limits = []
    for session in plan.sessions:
        reach, (first, last) = (
            Morlet(lowest, n_cycles, session.sfreq).reach,
            to_samples(edges[[0, -1]], session.sfreq),
        )
        limits.append((first - reach, last + reach))
    held: dict[int, Batches] = {}
    room = _HELD_BYTES

    def batches(number: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        nonlocal room
        if number in held:
            yield from held[number]
            return
        kept: list[tuple[np.ndarray, np.ndarray]] = []
        for batch in plan.sessions[number].batches(*limits[number]):
            room -= batch[0].nbytes
            kept = [*kept, batch] if room > 0 else []
            yield batch
        if room > 0:
            held[number] = kept

    return batches
