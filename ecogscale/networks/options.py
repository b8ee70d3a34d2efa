"""The options of a contrast, and of the study that is built on it."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field, ModelWrapValidatorHandler, model_validator

import ecogscale as es
from ecogscale.anatomy.options import RegionChoice, RegionOptions
from ecogscale.networks.presets import RETRIEVAL_LABELS, WHOLE_BRAIN_FREQS, with_preset
from ecogscale.options.kinds import (
    CONTEXT,
    DEFERRED,
    FEW,
    LONGEST_TRIAL,
    OUTPUTS,
    POOL,
    Count,
    Cycles,
    Duration,
    Frequencies,
    Permutations,
    Seed,
    Several,
    Step,
    Time,
    TwoOrMore,
    check_windows,
)

SLACK = 1e-9  # by which a time or a frequency may miss a limit through rounding
MOST_DIRECT, _USUAL_SHUFFLES = 500, 100  # of one patient's shuffles
_DISTINCT_DRAWS = 100  # for each one that is asked for


def _ascending(freqs: tuple[float, ...]) -> tuple[float, ...]:
    if not freqs:
        raise ValueError("it must hold at least one frequency")
    return tuple(sorted(set(freqs)))


def _a_number(limit: float) -> float:
    if math.isnan(limit):
        raise ValueError("it must hold numbers; got nan. Give inf for no limit")
    return limit


def _check_wavelets(name: str, freqs: Sequence[float], n_cycles: float) -> None:
    if n_cycles > LONGEST_TRIAL * freqs[0]:
        raise ValueError(
            f"A wavelet of {n_cycles:g} cycles at {freqs[0]:g} Hz lasts more than {LONGEST_TRIAL} s. "
            f"Give a smaller n_cycles, or higher {name}."
        )


def _as_python(level: object) -> object:
    return level.item() if isinstance(level, np.generic) else level  # pydantic would make a float of it.


Metric = Literal["plv", "wpli", "ppc", "wpli_debiased"]
Averaging = Literal["window", "sample"]
Level = Annotated[str | int | float | bool, BeforeValidator(_as_python)]
Wavelets = Annotated[Frequencies, AfterValidator(_ascending)]
_Limit = Annotated[float, Field(allow_inf_nan=True), AfterValidator(_a_number)]  # It is only compared.
_Limits = tuple[_Limit, _Limit]  # Both are included, so equal ones choose one frequency or one window.


class TrialOptions(es.Options):
    heading = "Trials"

    trial_type: Annotated[str | Several[str], DEFERRED] = "WORD"
    """The events that are trials. Two types with no label are contrasted with each other."""
    label: Annotated[str | None, DEFERRED] = "recalled"
    """The events' column that tells the two kinds of trial. Free-recall events need no column for recalled,
    retrieval_search or retrieval_matched."""
    levels: Annotated[Several[Level] | None, es.Option(flag="--level")] = None
    """The label's true value and then its false one, if it is not Boolean."""
    match_search: bool = True
    """For retrieval_search, take the silent trials from the same times into the recall period as the recalls."""

    @property
    def trial_types(self) -> list[str]:
        return [self.trial_type] if isinstance(self.trial_type, str) else list(self.trial_type)

    @model_validator(mode="after")
    def _two_kinds(self) -> Self:
        if self.label is None and len(self.trial_types) != 2:
            raise ValueError("Without a label column, trial_type must name two types of event to contrast.")
        if self.levels is not None and len(set(self.levels)) != 2:
            raise ValueError(f"levels must be the label's two values, the true one first; got {self.levels}.")
        return self


class WaveletOptions(es.Options):
    heading = "Wavelets and windows"

    freqs: Wavelets = WHOLE_BRAIN_FREQS
    """The frequencies of the Morlet wavelets."""
    n_cycles: Annotated[Cycles, DEFERRED] = 5
    """The number of cycles in each wavelet."""
    tmin: Annotated[Time, DEFERRED] = 0.0
    """When the first window starts, counted from the event."""
    tmax: Annotated[Time, DEFERRED] = 1.6
    """When the last window ends, counted from the event."""
    window: Annotated[Step, DEFERRED] = 0.2
    """The length of each window."""
    buffer: Duration | None = None
    """The signal that must be whole on either side of a trial. By default it is the longest wavelet's reach."""

    @property
    def edges(self) -> np.ndarray:
        return self.tmin + self.window * np.arange(int((self.tmax - self.tmin) / self.window + 1e-6) + 1)

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[:-1] + self.window / 2).round(9)

    @model_validator(mode="after")
    def _room_for_a_window(self) -> Self:
        if self.tmax - self.tmin < self.window * (1 - SLACK):
            raise ValueError(
                f"From tmin ({self.tmin}) to tmax ({self.tmax}) there must be room for a window of {self.window} s."
            )
        check_windows("window", self.window, self.tmin, self.tmax)
        _check_wavelets("freqs", self.freqs, self.n_cycles)
        return self


class EpochOptions(WaveletOptions, TrialOptions):
    """All that decides which of a patient's trials can be used."""

    heading = TrialOptions.heading

    min_trials: Annotated[TwoOrMore, DEFERRED] = 15
    """The number of trials of each kind that a patient needs."""
    subtract_evoked: bool = False
    """First take the mean response out of every few trials of a kind, so that only induced activity counts."""
    evoked_group: Annotated[TwoOrMore, es.Option(added=True)] = 4
    """About how many trials share such a mean, of which one is spent on it. Larger groups give more false findings."""
    mirror_at_onset: bool | None = None
    """Replace the signal after each event by the mirror image of that before it, so that nothing later reaches a
    window. By default this is done for retrieval, where the event is speech."""
    shuffle_within: Several[str] = ()
    """Shuffle labels only among trials that agree in these columns of the events, such as the serial position."""
    shuffle_blocks: Annotated[bool, es.Option(added=True)] = False
    """Shuffle whole blocks of successive trials that have one label, and not single trials."""
    keep_epileptic: bool = False
    """Also use the contacts that are marked as seizure onset or as spiking."""

    @property
    def mirrors(self) -> bool:
        if self.mirror_at_onset is None:
            return self.label in RETRIEVAL_LABELS and self.tmax <= SLACK
        return self.mirror_at_onset

    @model_validator(mode="after")
    def _windows_are_not_mirrored(self) -> Self:
        if self.mirror_at_onset and self.tmax > SLACK:
            raise ValueError(
                f"With mirror_at_onset the windows must end by the event, but tmax is {self.tmax}."
            )
        return self


class SynchronyOptions(es.Options):
    heading = "Synchrony"

    metric: Annotated[Metric, DEFERRED] = "plv"
    """The measure of synchrony. The last two are the first two without the bias of few trials."""
    averaging: Annotated[Averaging, DEFERRED] = "window"
    """Whether to average phase differences over each window and then measure, or to measure at each sample and
    then average."""
    bands: Annotated[Annotated[Mapping[str, _Limits], FEW] | None, es.Option(unit="Hz", flag="--band")] = None
    """Average the frequencies into these bands at once, which makes the null smaller."""
    shared_contacts: Annotated[bool, DEFERRED] = False
    """Also pair bipolar channels that share a contact."""
    decimate: bool = False
    """Sample each frequency's coefficients in proportion to its wavelet's length. That is faster, and approximate."""
    exact: Annotated[bool, es.Option(added=True)] = False
    """Apply each wavelet at the full rate, and keep phases in floating point. That is slower, and moves a contrast by
    under 0.2 % of its null's deviation."""
    min_contacts: Annotated[Count, DEFERRED] = 1
    """The number of usable channels that a patient needs in the chosen regions."""
    mix_references: Annotated[bool, POOL] = False
    """Pool bipolar recordings with others, which is otherwise refused."""
    regions: Annotated[RegionChoice, CONTEXT] = RegionOptions()
    """How channels get their regions. In Python this may also be a column, several of them, or an atlas."""
    channels: Annotated[pd.DataFrame | None, CONTEXT] = None
    """Use only the channels in this table, which has the columns patient and channel."""

    @model_validator(mode="after")
    def _channels_are_named(self) -> Self:
        if self.channels is not None and not {"patient", "channel"} <= set(self.channels.columns):
            raise ValueError("channels must be a table with the columns patient and channel.")
        return self


class StatisticsOptions(es.Options):
    heading = "Statistics"

    n_permutations: Annotated[Permutations, DEFERRED] = 500
    """The number of networks in the group's null."""
    patient_permutations: Permutations | None = None
    """Shuffle each patient only so often, and draw each null network from one labelling of every patient. By default
    this is 100 beyond 500 permutations, if an edge needs three patients or more."""
    seed: Seed = 0
    """The seed of the shuffles."""
    min_patients: Annotated[Count, POOL, DEFERRED] = 7
    """The number of patients that an edge needs."""
    interval: Annotated[_Limits | None, es.Option(unit="s"), POOL] = None
    """The span that the tests average over. By default it is the preset's, or else every window."""

    @property
    def n_shuffles(self) -> int:
        """Of each patient. An edge with k patients has (shuffles + 1)ᵏ distinct draws, which must be many."""
        enough = math.ceil((_DISTINCT_DRAWS * self.n_permutations) ** (1 / self.min_patients)) - 1
        if self.patient_permutations:
            return min(max(self.patient_permutations, enough), self.n_permutations)
        is_sound = self.n_permutations > MOST_DIRECT and enough <= _USUAL_SHUFFLES
        return _USUAL_SHUFFLES if is_sound else self.n_permutations

    @property
    def is_drawn(self) -> bool:
        """Whether the group's null is drawn in two stages."""
        return self.n_shuffles < self.n_permutations


class ContrastOptions(StatisticsOptions, SynchronyOptions, EpochOptions):
    heading = WaveletOptions.heading

    # The context puts it in the key of the summaries of power alone.
    power_freqs: Annotated[Wavelets | None, OUTPUTS] = None
    """The frequencies of the power contrast, if they are not those of synchrony."""

    @model_validator(mode="after")
    def _power_is_possible(self) -> Self:
        if self.power_freqs:
            _check_wavelets("power_freqs", self.power_freqs, self.n_cycles)
        return self

    @model_validator(mode="after")
    def _nothing_is_empty(self) -> Self:
        for name, limits in (self.bands or {}).items():
            if not any(limits[0] <= freq <= limits[1] for freq in self.freqs):
                raise ValueError(f"The band {name!r}, {limits} Hz, holds none of freqs.")
        start, stop = self.interval or (-np.inf, np.inf)
        if not any(start - SLACK <= centre <= stop + SLACK for centre in self.centres):
            raise ValueError(
                f"The interval {self.interval} holds none of the windows' centres, which run from "
                f"{self.centres[0]:g} to {self.centres[-1]:g} s."
            )
        return self


class StudyOptions(es.Options):
    heading = "Study"

    # The first two reach the summaries only through the other options that they set.
    preset: Annotated[Literal["whole_brain", "mtl"] | None, OUTPUTS] = None
    """Take the defaults of the other options from chapter 3 or chapter 4 of Solomon (2019)."""
    period: Annotated[Literal["encoding", "retrieval"], OUTPUTS] = "encoding"
    """The period of free recall from which the trials come."""
    power: Annotated[bool, OUTPUTS] = True
    """Also contrast power, and relate it to synchrony."""
    hub_correction: Annotated[Literal["fwe", "fdr"], OUTPUTS] = "fwe"
    """Hubs must pass a family-wise test over all regions, signs and bands, or else, as in the dissertation, a false
    discovery rate within each band and sign."""
    channel_alpha: Annotated[float, Field(gt=0, le=1), OUTPUTS] = 0.1
    """The false discovery rate, over a channel's windows in one band, at which its power counts as changed."""
    oscillations: Annotated[bool, OUTPUTS] = False
    """Also detect low-gamma oscillations, and contrast the subnetwork of the channels that have them."""


class Options(ContrastOptions, StudyOptions):
    """Contrast synchrony between two kinds of trial, and test the networks against shuffles."""

    @model_validator(mode="wrap")
    @classmethod
    def _over_preset(cls, given: object, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(given, dict):
            return validate(given)
        options = validate(with_preset(given))
        options.model_fields_set.intersection_update(given)  # A preset's values are not the user's.
        return options
