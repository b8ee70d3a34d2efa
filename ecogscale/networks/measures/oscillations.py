"""Sustained oscillations by BOSC (Hughes et al. 2012), and their contrast between two kinds of trial."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from pydantic import Field, model_validator
from scipy.ndimage import maximum_filter1d, minimum_filter1d

import ecogscale as es
from ecogscale.kernels.robust import robust_lines
from ecogscale.networks.idle import warn_of_idle_span
from ecogscale.networks.nulls.cells import Band, Interval, in_band, in_interval
from ecogscale.networks.options import SLACK, EpochOptions, Options, WaveletOptions, Wavelets
from ecogscale.networks.planning.epochs import SessionTrials
from ecogscale.networks.planning.plans import Plan, plan_of, trial_counts
from ecogscale.options import kinds
from ecogscale.schema import XYZ, to_samples
from ecogscale.spectral.convolution import from_lanes
from ecogscale.spectral.wavelets import Morlet
from ecogscale.stats.corrections import fdr
from ecogscale.stats.parametric import welch
from ecogscale.stats.permutation import p_two_sided, z_score
from ecogscale.store.cohort import Cohort
from ecogscale.tasks import task

_LOW_GAMMA = tuple(np.geomspace(30, 58, 18).tolist())
_BACKGROUND_POINTS = 24
# With this many, one of a channel's 18 × 8 cells can pass a false discovery rate of 0.1 alone.
SHUFFLES, _ALPHA = 2000, 0.1
_TRIAL_OPTIONS = (
    "match_search",
    "buffer",
    "subtract_evoked",
    "evoked_group",
    "mirror_at_onset",
    "shuffle_within",
    "shuffle_blocks",
    "keep_epileptic",
)
_DECIMALS = 9  # of a sum of shares: beyond them, shuffles differ only by rounding


class OscillationOptions(EpochOptions):
    freqs: Wavelets = _LOW_GAMMA
    """The frequencies at which oscillations are sought."""
    n_cycles: kinds.Cycles = 6
    """The number of cycles in each wavelet."""
    background: kinds.Band = (4.0, 58.0)
    """The frequencies over which the background's spectrum is fitted."""
    percentile: Annotated[float, Field(gt=0, lt=100)] = 95.0
    """The percentile of the background that an oscillation's power exceeds."""
    min_cycles: kinds.Cycles = 3.0
    """The number of cycles for which it must do so."""
    null: Literal["shuffle", "welch"] = "shuffle"
    """Whether p comes from shuffles within each session, or from Welch's test of all trials together. That is the
    dissertation's, and errs if sessions differ both in their oscillations and in their share of true labels."""
    n_permutations: kinds.Permutations = SHUFFLES
    """The number of times that the labels are shuffled."""
    seed: kinds.Seed = 0
    """The seed of the shuffles."""

    @model_validator(mode="after")
    def _within_reach(self) -> Self:
        if self.n_cycles > kinds.LONGEST_TRIAL * self.lowest:
            raise ValueError(
                f"Each trial would need more than {kinds.LONGEST_TRIAL} s of signal around it. Give a smaller "
                "n_cycles or min_cycles, or higher freqs and background."
            )
        return self

    @property
    def lowest(self) -> float:
        """A wavelet whose reach holds the background's, and episodes that begin before the first window."""
        return min(self.background[0], self.freqs[0] / (1 + 2 * self.min_cycles / self.n_cycles))


@es.takes(OscillationOptions, without=_TRIAL_OPTIONS, defaults={"label": "recalled"})
def oscillatory_contrast(
    cohort: Cohort, *, options: OscillationOptions, **trial_options: object
) -> xr.Dataset:
    """Contrast the share of time that each channel spends in an oscillation.

    Trials are chosen and shuffled as in `contrast`.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    **trial_options
        The further options of `contrast` for trials, such as ``shuffle_within``.

    Returns
    -------
    xarray.Dataset
        Over (channel, freq, window): ``share_true``, ``share_false``, Welch's ``t`` within sessions, ``z`` against
        the shuffles, the two-sided ``p``, and ``q``, corrected over each channel's frequencies and windows.

    References
    ----------
    Solomon 2019, PhD dissertation, University of Pennsylvania, chapters 3 to 5.
    """
    warn_of_idle_span(options)
    return es.Analysis("oscillations", OscillationOptions, detected, pooled, version=2, plans_only=True).run(
        cohort, options
    )


def of_study(options: Options) -> OscillationOptions:
    """The study's trials and seed, in the windows that its tests average over."""
    start, stop = options.interval or (-np.inf, np.inf)
    centres = [centre for centre in options.centres if start - SLACK <= centre <= stop + SLACK]
    shared = EpochOptions.model_fields.keys() - WaveletOptions.model_fields.keys() | {"window", "seed"}
    return OscillationOptions(
        tmin=round(centres[0] - options.window / 2, 9),
        tmax=round(centres[-1] + options.window / 2, 9),
        n_permutations=max(options.n_permutations, SHUFFLES),
        **{name: getattr(options, name) for name in shared},
    )


def detected(patient: Cohort, options: OscillationOptions) -> xr.Dataset | Delayed:
    """A patient's summary."""
    plan = plan_of(patient, options, (options.lowest, options.background[1], options.freqs[-1]))
    if plan.left_out:
        return xr.Dataset(attrs=plan.attrs)
    shares = [task("bosc", partial(_shares, session, options)) for session in plan.sessions]
    return task("contrast", partial(_test, plan, options), shares)


def pooled(summaries: Mapping[str, xr.Dataset], options: OscillationOptions) -> xr.Dataset:
    joined = xr.concat(list(summaries.values()), "channel", combine_attrs="drop")
    joined = joined.assign_coords(freq=list(options.freqs), window=options.centres)
    return joined.assign_attrs(options.model_dump(), n_trials=trial_counts(summaries))


def _shares(session: SessionTrials, options: OscillationOptions) -> np.ndarray:
    """The share of each window that oscillates, as (trial, channel, freq, window)."""
    cuts, n = to_samples(options.edges, session.sfreq), len(session.rows)
    reach, count = Morlet(options.lowest, options.n_cycles, session.sfreq).reach, cuts[-1] - cuts[0]

    def power(freq: float, lanes: np.ndarray, onset: int, extra: int = 0) -> np.ndarray:
        wavelet = Morlet(freq, options.n_cycles, session.sfreq)
        return wavelet.power_of_lanes(lanes, onset + cuts[0] - extra, count + 2 * extra)

    trials = partial(session.trials, cuts[0] - reach, cuts[-1] + reach)
    points = np.geomspace(*options.background, _BACKGROUND_POINTS)
    logs = sum(np.array([np.log(power(f, *trial)).mean(axis=1) for f in points]) for trial in trials())
    height, slope = robust_lines(np.log(points), np.divide(logs, len(session.onsets)))
    shares = np.empty((len(session.onsets), n, len(options.freqs), len(cuts) - 1), np.float32)
    for out, trial in zip(shares, trials(), strict=True):
        for k, freq in enumerate(options.freqs):
            # Wavelet power is exponential, so its mean lies Euler's constant above its mean logarithm.
            mean = np.exp(height + slope * (np.log(freq) - np.log(points).mean()) + np.euler_gamma)
            shortest = int(np.ceil(options.min_cycles * session.sfreq / freq))
            threshold = -np.log1p(-options.percentile / 100) * mean[:, None]
            above = from_lanes(power(freq, *trial, shortest) > threshold, n)
            lasting = minimum_filter1d(above, shortest, axis=1, mode="constant")
            widened = maximum_filter1d(lasting, shortest, axis=1, origin=shortest % 2 - 1)
            episodes = widened[:, shortest:-shortest]
            out[:, k] = np.add.reduceat(episodes, cuts[:-1] - cuts[0], axis=1) / np.diff(cuts)
    return shares


def _shuffled(plan: Plan, options: OscillationOptions, sessions: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Rank the first kind of trials' excess over their sessions' means among that of the shuffles."""
    excess = np.concatenate([own - own.mean(axis=0, dtype=float) for own in sessions])
    labels, orders = plan.labels, plan.orders(options.seed, slice(0, options.n_permutations))
    labellings = np.vstack([labels, labels[orders]]).T.astype(float)
    z, p = np.empty((2, *excess.shape[1:]))
    for channel in range(len(z)):
        sums = np.tensordot(excess[:, channel], labellings, (0, 0)).round(_DECIMALS)
        z[channel], p[channel] = z_score(sums), p_two_sided(sums)
    return {"t": welch(excess[labels], excess[~labels]).t, "z": z, "p": p}


def _test(plan: Plan, options: OscillationOptions, sessions: list[np.ndarray]) -> xr.Dataset:
    shares = np.concatenate(sessions).astype(float)
    true, false = shares[plan.labels], shares[~plan.labels]
    columns = {"share_true": true.mean(0), "share_false": false.mean(0)}
    if options.null == "welch":
        test = welch(true, false)
        columns |= {"t": test.t, "p": test.p}
    else:
        columns |= _shuffled(plan, options, sessions)
    columns["q"] = np.array([fdr(np.nan_to_num(p, nan=1)) for p in columns["p"]])
    channels = plan.channels.assign(patient=plan.patient)
    return xr.Dataset(
        {name: (("channel", "freq", "window"), column) for name, column in columns.items()},
        {f"channel_{name}": ("channel", channels[name].to_numpy()) for name in ("patient", "name", *XYZ)},
        plan.attrs,
    )


def rising_channels(summary: xr.Dataset) -> np.ndarray:
    """Of one patient's summary, the names that `oscillatory_channels` would list."""
    return summary["channel_name"].values[_rising(summary, _ALPHA).any(["freq", "window"]).values]


def _rising(oscillations: xr.Dataset, alpha: float) -> xr.DataArray:
    return (oscillations["q"] < alpha) & (oscillations["z" if "z" in oscillations else "t"] > 0)


def oscillation_counts(oscillations: xr.Dataset, *, alpha: float = _ALPHA) -> xr.Dataset:
    """Count the channels that oscillate more in the first kind of trial.

    Parameters
    ----------
    oscillations : xarray.Dataset
        From `oscillatory_contrast`.
    alpha : float
        A channel counts where its ``q`` is under this.

    Returns
    -------
    xarray.Dataset
        The ``count`` over (freq, window).
    """
    counts = _rising(oscillations, alpha).sum("channel")
    return xr.Dataset({"count": counts}, attrs=oscillations.attrs | {"alpha": alpha})


def oscillatory_channels(
    oscillations: xr.Dataset, band: Band = None, interval: Interval = None, *, alpha: float = _ALPHA
) -> pd.DataFrame:
    """List the channels that oscillate more in the first kind of trial.

    Their subnetwork is ``contrast(cohort, channels=this, min_patients=1)``.

    Parameters
    ----------
    oscillations : xarray.Dataset
        From `oscillatory_contrast`.
    band : str, float or tuple of float, optional
        A name such as ``"theta"``, one frequency, or ``(low, high)`` in hertz. None takes every frequency.
    interval : tuple of float, optional
        The seconds to average over. By default they are those that the result records, or else every window.
    alpha : float
        The false discovery rate within each channel, so chance alone lists up to this share of them.

    Returns
    -------
    pandas.DataFrame
        A row for each, with ``patient`` and ``channel``.
    """
    chosen = oscillations.isel(freq=in_band(oscillations, band), window=in_interval(oscillations, interval))
    found = _rising(chosen, alpha).any(["freq", "window"]).values
    return pd.DataFrame(
        {"patient": chosen["channel_patient"].values[found], "channel": chosen["channel_name"].values[found]}
    )
