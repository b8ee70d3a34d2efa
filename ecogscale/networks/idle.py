"""Warnings of options that cannot take effect."""

from collections.abc import Sequence

import pandas as pd

from ecogscale.anatomy.regions import Regions, warn_of_unmatched
from ecogscale.errors import listing, warn
from ecogscale.networks.measures.measure import Measure
from ecogscale.networks.options import Options, WaveletOptions
from ecogscale.networks.presets import MTL_POWER_FREQS, PREPROCESSING, PRESET_FREQS, RETRIEVAL_LABELS
from ecogscale.store.session import Session


def warn_of_idle_span(options: WaveletOptions) -> None:
    if (end := options.edges[-1]) < options.tmax - 1e-6:
        warn(f"The last whole window ends at {end:g} s; the rest, to {options.tmax:g} s, is left out.")


def _warn_of_idle_trial_options(options: Options) -> None:
    if options.label in RETRIEVAL_LABELS and options.mirror_at_onset is None and not options.mirrors:
        warn(f"The windows run {options.tmax:g} s past each recall, and so take in speech. Set tmax to 0.")
    if not options.match_search and options.label != "retrieval_search":
        warn("match_search has no effect, as the label is not retrieval_search.")
    if options.patient_permutations and options.patient_permutations != options.n_shuffles:
        warn(
            f"Each patient is shuffled {options.n_shuffles} times, and not {options.patient_permutations}: that is "
            f"what {options.n_permutations} permutations need where min_patients is {options.min_patients}."
        )
    if options.evoked_group != Options.model_fields["evoked_group"].default and not options.subtract_evoked:
        warn("evoked_group has no effect without subtract_evoked.")
    if options.decimate and options.exact:
        warn("decimate has no effect with exact.")
    if options.power_freqs not in (None, MTL_POWER_FREQS) and not options.power:
        warn("power_freqs has no effect without the power contrast.")


def warn_of_idle_options(
    options: Options, measure: Measure, regions: Regions, sessions: Sequence[Session]
) -> None:
    warn_of_idle_span(options)
    _warn_of_idle_trial_options(options)
    warn_of_unmatched(regions, sessions)
    outside = sorted(set(options.freqs).difference(*measure.freq_sets.values()))
    if outside and options.freqs not in PRESET_FREQS:
        listed = listing(f"{freq:g}" for freq in outside)
        warn(f"These freqs lie in none of the bands, and are left out: {listed} Hz.")
    if options.channels is not None:
        _warn_of_unknown_channels(options.channels, sessions)
    if options.oscillations:
        _warn_of_oscillations(options, regions)
    if options.preset:
        _warn_of_preprocessing(options.preset, sessions)


def _warn_of_unknown_channels(chosen: pd.DataFrame, sessions: Sequence[Session]) -> None:
    good = {(s.patient, name) for s in sessions for name in s.channels["name"][s.good]}
    rows = zip(chosen["patient"], chosen["channel"], strict=True)
    if unknown := [f"{patient}/{name}" for patient, name in rows if (patient, name) not in good]:
        warn(f"These rows of channels have no effect, as they name no good channel: {listing(unknown)}.")


def _warn_of_oscillations(options: Options, regions: Regions) -> None:
    """Name the user's options that the search for oscillations, or their subnetwork, does not follow."""

    def is_changed(name: str) -> bool:
        return (
            name in options.model_fields_set and getattr(options, name) != Options.model_fields[name].default
        )

    if wavelets := list(filter(is_changed, ("freqs", "n_cycles", "buffer"))):
        warn(
            f"Oscillations are detected with low-gamma wavelets of their own, so {listing(wavelets)} will have no "
            "effect on that. networks.oscillatory_contrast takes other wavelets."
        )
    if is_changed("min_patients") and options.min_patients != 1:
        warn("min_patients has no effect on the oscillations' subnetwork, where one patient makes an edge.")
    if regions.keep:
        warn("The regions to keep limit the subnetwork, but oscillations are sought in every good channel.")


def _warn_of_preprocessing(preset: str, sessions: Sequence[Session]) -> None:
    reference, sfreq = PREPROCESSING[preset]
    if any(session.reference != reference or session.sfreq > sfreq for session in sessions):
        warn(
            f"The {preset} study was preprocessed with --reference {reference} --sfreq {sfreq:g} --notch-width 2. "
            "This cohort was not, and is analysed as it is."
        )
