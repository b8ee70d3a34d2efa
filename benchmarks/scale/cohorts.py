"""Large cohorts made lazily from small stored ones, so that reading is real and simulating is not timed."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import ecogscale as es
from benchmarks.inputs import CHANNELS, TRIALS
from ecogscale.stats.seeds import generator
from ecogscale.store.cohort import sessions_of
from ecogscale.store.session import checked_events
from ecogscale.store.signal import Signal
from ecogscale.tasks import spans

REGIONS, SAMPLED = 74, 20
WORD_SECONDS = 4.0
PLANTED_HZ, PLANTED_REGIONS = 6.0, ("R00", "R01", "R02", "R03", "R04", "R05", "R06", "R07")


@dataclass(frozen=True)
class _Looped:
    source: Signal
    times: int

    @property
    def shape(self):
        return self.source.shape[0], self.source.shape[1] * self.times

    def read(self, start, stop):
        n = self.source.shape[1]
        parts = [
            self.source.read(max(start - at, 0), min(stop - at, n)) for at in range(start // n * n, stop, n)
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def enlarged(path, *, patients, length=1):
    """So many patients, who take the stored ones' recordings in turn, each played `length` times over."""
    stored, sessions = es.Cohort.open(path), []
    labels, originals = stored.patients, []
    for session in sessions_of(stored):
        events, seconds = session.events(), session.signal.shape[1] / session.sfreq
        events = pd.concat([events.assign(onset=events["onset"] + i * seconds) for i in range(length)])
        originals.append(
            replace(session, signal=_Looped(session.signal, length), events=checked_events(events))
        )
    for i in range(patients):
        sessions += [
            replace(s, patient=f"{i:04d}") for s in originals if s.patient == labels[i % len(labels)]
        ]
    return es.Cohort(sessions)


@dataclass(frozen=True, eq=False)
class _WithRhythm:
    source: Signal
    rows: np.ndarray
    spans: np.ndarray  # samples
    cycles: float  # in a sample

    @property
    def shape(self):
        return self.source.shape

    def read(self, start, stop):
        block = self.source.read(start, stop)
        for begin, end in (self.spans[(self.spans[:, 1] > start) & (self.spans[:, 0] < stop)]).clip(
            start, stop
        ):
            wave = 10e-6 * np.sin(2 * np.pi * self.cycles * np.arange(begin, end))
            block[self.rows, begin - start : end - start] += wave.astype(np.float32)
        return block


def store_noise(path):
    table = es.simulate.implant(0, grids=2, shafts=5)
    duration = WORD_SECONDS * (TRIALS + 2)
    es.simulate.Field().cohort({"01": table}, duration=duration, line_freq=None, spiking=0).save(path)


def memory_study(noise, patients):
    """Each patient has 20 of the 74 regions and labels of their own, over the one stored recording.

    A rhythm joins the planted regions during recalled words. All else is independent of the labels.
    """
    [stored], sessions = sessions_of(es.Cohort.open(noise)), []
    for i in range(patients):
        rng, onsets = generator(0, "memory study", i), WORD_SECONDS * np.arange(1, TRIALS + 1)
        regions, recalled = np.empty(CHANNELS, object), rng.random(TRIALS) < 0.35
        for rows, number in zip(spans(CHANNELS, CHANNELS // SAMPLED), rng.permutation(REGIONS), strict=False):
            regions[rows] = f"R{number:02d}"
        samples = ((onsets[recalled, None] + [0, 1.6]) * stored.sfreq).astype(int)
        rows = np.flatnonzero(np.isin(regions, PLANTED_REGIONS))
        sessions.append(
            replace(
                stored,
                patient=f"{i:04d}",
                signal=_WithRhythm(stored.signal, rows, samples, PLANTED_HZ / stored.sfreq),
                channels=stored.channels.assign(region=regions),
                events=checked_events(
                    pd.DataFrame({"onset": onsets, "trial_type": "WORD", "recalled": recalled})
                ),
            )
        )
    return es.Cohort(sessions)
