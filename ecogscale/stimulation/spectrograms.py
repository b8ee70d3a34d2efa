"""One channel's spectrogram before and after a site's trains."""

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

import ecogscale as es
from ecogscale.errors import InputError, check_choice, listing, warn
from ecogscale.features.planning import TrialPlan
from ecogscale.preprocess.sites import Site
from ecogscale.preprocess.trains import stimulation_trains
from ecogscale.stimulation.options import ResponseOptions
from ecogscale.stimulation.windows import check_unsmeared, clear_windows, doubts
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.results import provenance
from ecogscale.store.session import Session

_NOT_TAKEN = {"bands", "min_trials", "keep_epileptic"}
_SEGMENT, _STEP = 0.4, 0.025  # seconds
_LOWEST, _HIGHEST, _FLAT_SHARE = 3.0, 200.0, 0.4  # Hz; of the rate, beyond which resampling lowers power


@es.takes(ResponseOptions, without=_NOT_TAKEN)
def spectrogram(
    cohort: Cohort, patient: str, site: str, channel: str, *, options: ResponseOptions
) -> xr.Dataset:
    """One channel's power over time and frequency, before and after a site's trains.

    Segments of 0.4 s with a Hann taper slide through the windows that `analyse` uses, so none touches a train
    (Solomon 2019, figure 5.6A and B).

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    patient : str
        The patient's label.
    site, channel : str
        The stimulated contacts, such as ``"A1-A2"``, and the recording channel.

    Returns
    -------
    xarray.Dataset
        ``power`` over (time, freq) is the mean over trains, in decibels of 1 V²/Hz. Negative times count back from a
        train's start, and positive ones on from its end. ``change`` is that less its mean before the train, and
        ``difference`` over freq is the mean after less the mean before. ``to_dataframe`` gives a table.
    """
    sessions, tmin, tmax = sessions_of(cohort.select(patients=patient)), options.tmin, options.tmax
    by_rate = [
        (session.sfreq, windows)
        for session in sessions
        if len(windows := _windows(session, site, channel, options))
    ]
    if not by_rate:
        sites = {
            name for s in sessions for name in stimulation_trains(s.events(), options.trial_type)[0]["site"]
        }
        raise InputError(
            f"Patient {patient} has no clear train at {site} in which {channel} is good and unsaturated. The "
            f"sites are {listing(sorted(sites))}."
        )
    freqs = np.arange(_LOWEST, min(_HIGHEST, _FLAT_SHARE * min(sfreq for sfreq, _ in by_rate)) + 1e-9)
    segment = min(_SEGMENT, (tmax - tmin) / 2)
    starts = np.arange(0, tmax - tmin - segment + 1e-9, _STEP)
    decibels = np.concatenate([_decibels(own, sfreq, starts, segment, freqs) for sfreq, own in by_rate])
    before, after = decibels.mean(axis=0)
    power, centres = np.vstack([before, after]), starts + segment / 2
    return xr.Dataset(
        {
            "power": (("time", "freq"), power, {"units": "dB re 1 V²/Hz"}),
            "change": (("time", "freq"), power - before.mean(axis=0), {"units": "dB"}),
            "difference": ("freq", (after - before).mean(axis=0), {"units": "dB"}),
        },
        {"time": np.r_[centres - tmax, centres + tmin].round(6), "freq": freqs},
        provenance(options.model_dump(exclude=_NOT_TAKEN))
        | {"site": f"{patient}/{site}", "channel": channel, "n_trials": len(decibels)},
    )


def strongest_spectrogram(cohort: Cohort, result: xr.Dataset, options: ResponseOptions) -> xr.Dataset | None:
    """That of the channel whose power rose most in the first band, if any channel has a t there."""
    t = result["channel_t"].isel(band=0).where(result["channel_excluded"] == "").values
    if np.isnan(t).all():
        return None
    channel = result.isel(channel=np.nanargmax(t))
    site = result.sel(site=channel["channel_site"].values.item())
    names = (site["patient"], site["contacts"], channel["channel_name"])
    chosen = options.model_dump(include={"trial_type", "tmin", "tmax", "fit_mains"})
    return spectrogram(cohort, *(str(name.values.item()) for name in names), **chosen)


def _windows(session: Session, site: str, channel: str, options: ResponseOptions) -> np.ndarray:
    """(train, before or after, time)."""
    trains = stimulation_trains(session.events(), options.trial_type)[0]
    wanted = _site_or_none(site, session)
    labels = [
        label for label in trains["site"].unique() if wanted and _site_or_none(label, session) == wanted
    ]
    if not labels:
        return np.empty(0)
    check_choice("channel", channel, session.channels["name"].tolist())
    check_unsmeared(session, trains)
    for doubt in doubts(session):
        warn(f"patient {session.patient}: {doubt}")
    plan = TrialPlan({session: trains[trains["site"].isin(labels)]})
    windows = clear_windows(plan, session, session.rows_of([channel]), options)
    if not plan.n_trials or not session.good[windows.rows].all():
        return np.empty(0)
    epochs, saturated = windows.read(slice(None))
    return epochs[:, ~saturated[:, 0], 0].swapaxes(0, 1)


def _site_or_none(label: str, session: Session) -> Site | None:
    try:
        return Site.named(label, session)
    except InputError:
        return None


def _decibels(
    windows: np.ndarray, sfreq: float, starts: np.ndarray, seconds: float, freqs: np.ndarray
) -> np.ndarray:
    """The one-sided density of each segment, as (train, before or after, segment, freq)."""
    size = round(seconds * sfreq)
    first = np.minimum(np.rint(starts * sfreq).astype(int), windows.shape[-1] - size)
    segments = sliding_window_view(windows.astype(float), size, axis=-1)[..., first, :]
    taper = np.hanning(size + 1)[:-1]
    waves = taper[:, None] * np.exp(-2j * np.pi * np.outer(np.arange(size) / sfreq, freqs))
    spectra = (segments - segments.mean(axis=-1, keepdims=True)) @ waves
    return 10 * np.log10(2 * np.abs(spectra) ** 2 / (sfreq * (taper**2).sum()))
