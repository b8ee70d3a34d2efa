"""The distribution over trials of one pair's phase lag."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError, listing
from ecogscale.networks.options import EpochOptions, Level
from ecogscale.networks.planning.plans import plan_of
from ecogscale.outcomes import noted, report
from ecogscale.schema import to_samples
from ecogscale.spectral.wavelets import Morlet
from ecogscale.store.cohort import Cohort
from ecogscale.store.results import provenance


def phase_lags(
    cohort: Cohort,
    patient: str,
    channel_a: str,
    channel_b: str,
    *,
    freq: float,
    tmin: float,
    tmax: float,
    n_cycles: float = 6,
    trial_type: str | Sequence[str] = "WORD",
    label: str | None = "recalled",
    levels: Sequence[Level] | None = None,
    subtract_evoked: bool = False,
    evoked_group: int = EpochOptions.model_fields["evoked_group"].default,
    mirror_at_onset: bool | None = None,
    match_search: bool = True,
) -> xr.Dataset:
    """Give each trial's phase lag between two channels.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    patient : str
        The patient's label.
    channel_a, channel_b : str
        The lag is the phase of the first less that of the second.
    freq : float
        The wavelet's frequency, in hertz.
    tmin, tmax : float
        The seconds from each event over which the lag is averaged.
    n_cycles : float
        The wavelet's width in cycles.
    trial_type, label, levels : str, list of str or list of values
        The trials and their two kinds, as for `contrast`.
    subtract_evoked, mirror_at_onset, match_search : bool
        As for `contrast`.
    evoked_group : int
        As for `contrast`.

    Returns
    -------
    xarray.Dataset
        Over trial: the ``lag`` in radians, and the ``label``. Over kind: ``mean_lag``, ``plv`` and Rayleigh's ``p``.
    """
    options = EpochOptions(
        trial_type=trial_type,
        label=label,
        levels=levels,
        freqs=[freq],
        n_cycles=n_cycles,
        tmin=tmin,
        tmax=tmax,
        window=tmax - tmin,
        min_trials=2,
        subtract_evoked=subtract_evoked,
        evoked_group=evoked_group,
        mirror_at_onset=mirror_at_onset,
        match_search=match_search,
        keep_epileptic=True,  # The channels are chosen by name.
    )
    plan = plan_of(cohort.select(patients=patient), options, [freq])
    if plan.left_out:
        raise InputError(f"Patient {patient} cannot be analysed. {plan.left_out}")
    report(list(noted(patient, plan.notes)))
    names, lags = plan.channels["name"], []
    pair = pd.Index(names).get_indexer([channel_a, channel_b])
    if (pair < 0).any():
        raise InputError(f"Both channels must be good ones of patient {patient}: {listing(names, 30)}.")
    for session in plan.sessions:
        wavelet = Morlet(freq, n_cycles, session.sfreq)
        first, last = to_samples(options.edges, session.sfreq)
        epochs = np.array([e[pair] for e in session.epochs(first - wavelet.reach, last + wavelet.reach)])
        phase = np.angle(wavelet.transform(epochs.reshape(-1, epochs.shape[-1])))
        lags.append(np.angle(np.exp(1j * (phase[::2] - phase[1::2])).mean(axis=1)))
    lag, labels = np.concatenate(lags), plan.labels
    mean = np.array([np.exp(1j * lag[labels == kind]).mean() for kind in (True, False)])
    n = np.array([labels.sum(), (~labels).sum()])
    # Zar's approximation
    rayleigh = np.exp(np.sqrt(1 + 4 * n + 4 * n**2 * (1 - np.abs(mean) ** 2)) - 1 - 2 * n)
    pairing = {"patient": patient, "channel_a": channel_a, "channel_b": channel_b, "freq": freq}
    by_kind = {"mean_lag": np.angle(mean), "plv": np.abs(mean), "p": rayleigh}
    return xr.Dataset(
        {"lag": ("trial", lag)} | {name: ("kind", values) for name, values in by_kind.items()},
        {"label": ("trial", labels), "kind": [True, False]},
        provenance(options.model_dump() | pairing),
    )
