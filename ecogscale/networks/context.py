"""What a study settles for the whole cohort: the regions, and what each of its parts measures."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

import ecogscale as es
from ecogscale.anatomy.options import regions_of
from ecogscale.anatomy.regions import Regions, assign_regions, check_regions
from ecogscale.errors import InputError, warn
from ecogscale.networks.idle import warn_of_idle_options
from ecogscale.networks.measures import channels, oscillations
from ecogscale.networks.measures.measure import Measure
from ecogscale.networks.options import Options
from ecogscale.networks.presets import MTL_POWER_FREQS
from ecogscale.store.cohort import Cohort, sessions_of, survey_of
from ecogscale.store.session import Session

SYNCHRONY, POWER, CHANNELS, OSCILLATIONS, SUBNETWORK = (
    "synchrony",
    "power",
    "channel_power",
    "oscillations",
    "subnetwork",
)
_MEMORY_BYTES = 1 << 29  # of summaries that are not stored


def summary_bytes(cohort: Cohort, options: Options) -> int:
    """Of all the patients' contrasts of synchrony, were every pair of their regions joined."""
    return _summary_bytes(cohort, Measure.of_synchrony(options), regions_of(options.regions) or Regions())


def _summary_bytes(cohort: Cohort, measure: Measure, regions: Regions) -> int:
    n_units = 0
    for session, *_ in survey_of(cohort).patients.values():
        with suppress(InputError):  # The patient's plan reports this.
            n_units += math.comb(len(set(assign_regions(regions, session)[session.good]) - {""}), 2)
    return 4 * n_units * len(measure.freq_sets) * len(measure.centres) * measure.n_shuffles


class Study(es.Context[Options]):
    def prepare(self, cohort: Cohort, options: Options) -> None:
        self.regions, self._channels = regions_of(options.regions) or Regions(), options.channels
        synchrony, sessions = Measure.of_synchrony(options), sessions_of(cohort)
        if sessions:
            check_regions(self.regions, sessions)
            warn_of_idle_options(options, synchrony, self.regions, sessions)
        self.measures = {SYNCHRONY: synchrony}
        if options.power:
            power = synchrony.of_power(_power_freqs(options, sessions))
            self.measures |= {POWER: power, CHANNELS: channels.of_channels(power)}
        if options.oscillations:
            self.oscillations = oscillations.of_study(options)
            self.measures[SUBNETWORK] = replace(synchrony, min_patients=1, n_shuffles=options.n_permutations)
        self.channel_alpha = options.channel_alpha
        self._subtracts_evoked = options.subtract_evoked
        # Otherwise each block of a patient's contrast is computed when the pool takes it.
        self.is_one_pass = self.keeps_summaries or (
            synchrony.is_drawn and _summary_bytes(cohort, synchrony, self.regions) <= _MEMORY_BYTES
        )
        if synchrony.is_drawn and not self.is_one_pass:
            warn(
                "Without summaries, each recording is read again for every few frequencies. Give a folder for them."
            )

    def channels_of(self, patient: str) -> pd.Series | None:
        """The only ones to use, if some are chosen."""
        if self._channels is None:
            return None
        return self._channels.loc[self._channels["patient"] == patient, "channel"].sort_values(
            ignore_index=True
        )

    def trial_freqs(self, part: str) -> tuple[float, ...]:
        """The wavelets for which a part's trials must be whole.

        Where the null is drawn, power takes the trials of the synchrony beside it, so that their draws are the same.
        """
        own, synchrony = self.measures[part].freqs, self.measures[SYNCHRONY]
        shares_draws = synchrony.is_drawn and SYNCHRONY in self.parts
        return (synchrony.freqs[0], *own) if shares_draws and synchrony.freqs[0] < own[0] else own

    def key(self, patient: str, part: str) -> Mapping[str, object]:
        chosen = self.channels_of(patient)
        key = {"regions": self.regions, "channels": None if chosen is None else chosen.to_frame()}
        if self._subtracts_evoked:  # Version 0.2 subtracted one response from all the trials of a kind.
            key["evoked_in_groups"] = True
        if self.measures[SYNCHRONY].decimate:  # Version 0.2 took too few samples.
            key["finely_decimated"] = True
        if part in (OSCILLATIONS, SUBNETWORK):
            key["oscillations"] = self.oscillations
        if part == CHANNELS:
            key["alpha"] = self.channel_alpha
        if part not in self.measures:
            return key
        if self.trial_freqs(part) != self.measures[part].freqs:
            key["trial_freqs"] = self.trial_freqs(part)
        return key | self.measures[part].settings

    def former_key(self, patient: str, part: str) -> Mapping[str, object] | None:
        """Where the null was drawn, version 0.2 kept the three main parts as one summary."""
        synchrony, power = self.measures[SYNCHRONY], self.measures.get(POWER)
        if not synchrony.is_drawn or SYNCHRONY not in self.parts:
            return None
        if power is None or power.freqs[0] < synchrony.freqs[0]:
            parts, further = [SYNCHRONY], {"power_at": (), "channel_shuffles": 0}
        else:
            is_as_then = self.channel_alpha == Options.model_fields["channel_alpha"].default
            parts = [SYNCHRONY, POWER, CHANNELS] if is_as_then else [SYNCHRONY, POWER]
            further = {"power_at": power.freqs, "channel_shuffles": self.measures[CHANNELS].n_shuffles}
        return {**self.key(patient, SYNCHRONY), **further} if part in parts else None


def _power_freqs(options: Options, sessions: Sequence[Session]) -> tuple[float, ...]:
    """A preset's further frequencies must not shut out a recording that can bear those of synchrony."""
    if options.power_freqs != MTL_POWER_FREQS:
        return tuple(options.power_freqs or options.freqs)
    limits = (session.sfreq / 2 for session in sessions)
    nyquist = min((limit for limit in limits if limit > options.freqs[-1]), default=np.inf)
    if nyquist <= MTL_POWER_FREQS[-1]:
        warn(f"Power stops below {nyquist:g} Hz, which is half the slowest recording's rate.")
    return tuple(float(freq) for freq in MTL_POWER_FREQS if freq < nyquist)
