"""Frequency bands, their Hilbert power and broadband power, as cohorts that serve wherever voltage does."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ecogscale.errors import InputError, check_choice, check_positive
from ecogscale.kernels.fourier import to_lanes
from ecogscale.kernels.gaps import finite_runs
from ecogscale.kernels.robust import robust_lines
from ecogscale.outcomes import Outcome, report
from ecogscale.preprocess.filters import Filtered, band_pass
from ecogscale.preprocess.windows import in_windows, is_power, split_name, windowed_name
from ecogscale.spectral.bands import bands
from ecogscale.spectral.convolution import Analytic, from_lanes
from ecogscale.spectral.wavelets import Morlet, check_below_nyquist
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.store.session import Session
from ecogscale.store.signal import Signal, read_around
from ecogscale.tasks import spans

BANDS = bands("owen")
NAMES = ("voltage", *BANDS, *(f"{name}_power" for name in BANDS), "broadband")
BROADBAND_FREQS, _BROADBAND_CYCLES = np.geomspace(2, 100, 50), 4
LIMITS = BANDS | {f"{name}_power": limits for name, limits in BANDS.items()} | {"broadband": (2.0, 100.0)}
_BY_LIMITS = re.compile(r"(\d+(?:\.\d+)?)_to_(\d+(?:\.\d+)?)_Hz(?:_power)?")
_SPECTRA_BYTES = 1 << 25


@dataclass(frozen=True, eq=False)
class _Local:
    """A function of each sample's surroundings. Each unbroken stretch is mirrored at its ends."""

    source: Signal
    reach: int
    function: Callable[
        [np.ndarray, int, int], np.ndarray
    ]  # (lanes, first sample, count) -> (group, time, lane)

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        block, first = read_around(self.source, start, stop, self.reach)
        out = np.full((len(block), stop - start), np.nan, np.float32)
        for rows, begin, end in finite_runs(block):
            low, high = max(begin + first, start), min(end + first, stop)
            if high > low:
                padded = np.pad(block[rows, begin:end], ((0, 0), (self.reach,) * 2), "reflect")
                values = self.function(
                    to_lanes(np.ascontiguousarray(padded)), self.reach + low - first - begin, high - low
                )
                out[rows, low - start : high - start] = from_lanes(values, len(padded))
        return out


def _broadband(wavelets: list[Morlet], lanes: np.ndarray, centre: int, count: int) -> np.ndarray:
    """The mean height of a robust line through log power against log frequency, at every sample."""
    out, x = np.empty((len(lanes), count, lanes.shape[2]), np.float32), np.log([w.freq for w in wavelets])
    for group in range(len(lanes)):
        for span in spans(count, _SPECTRA_BYTES // (4 * lanes.shape[2] * len(wavelets))):
            logs = np.empty((len(wavelets), *out[group, span].shape), np.float32)
            for wavelet, row in zip(wavelets, logs, strict=True):
                np.log(
                    wavelet.power_of_lanes(lanes[group : group + 1], centre + span.start, len(row))[0],
                    out=row,
                )
            out[group, span] = robust_lines(x, logs)[0]
    return out


def band_signal(
    signal: Signal, sfreq: float, low: float, high: float, *, power: bool, order: int = 2
) -> Signal:
    filtered = Filtered(signal, band_pass(order, low, high, sfreq))
    if not power:
        return filtered
    analytic = Analytic(min(low / 8, max(sfreq / 2 - high, 4) / 4), sfreq)
    return _Local(filtered, analytic.reach, analytic.power_of_lanes)


def _extracted(session: Session, band: str, window: float | None) -> Session:
    if session.band == windowed_name(band, window):
        return session
    return _in_band(session, band) if window is None else in_windows(_in_band(session, band), window)


def _in_band(session: Session, band: str) -> Session:
    if session.band == band:
        return session
    if session.band != "voltage":
        raise InputError(f"{session.title} already holds {session.band}, from which {band} cannot be had.")
    nyquist = session.sfreq / 2
    if band == "broadband":
        wavelets = [
            Morlet(f, _BROADBAND_CYCLES, session.sfreq)
            for f in BROADBAND_FREQS.tolist()
            if f < nyquist - 1e-9
        ]
        check_below_nyquist([BROADBAND_FREQS[25]], session.sfreq, session.title)
        high, units = BROADBAND_FREQS[-1], "log V²"
        signal: Signal = _Local(session.signal, wavelets[0].reach, partial(_broadband, wavelets))
    else:
        (low, high), power = _limits(band), band.endswith("_power")
        check_below_nyquist([low], session.sfreq, session.title)
        signal = band_signal(session.signal, session.sfreq, low, high, power=power)
        units = "V²" if power else "V"
    if high >= nyquist - 1e-9:
        session = session.noting(f"{band} ends at the Nyquist frequency, {nyquist:g} Hz")
    return replace(
        session, signal=signal, units=units, band=band, steps=(*session.steps, {"step": "band", "band": band})
    )


def _limits(band: str) -> tuple[float, float]:
    given = _BY_LIMITS.fullmatch(band)
    return (float(given[1]), float(given[2])) if given else BANDS[band.removesuffix("_power")]


def _name(band: str | Sequence[float], power: bool) -> str:
    if not isinstance(band, str):
        if np.shape(band) != (2,) or np.array(band).dtype.kind not in "iuf":
            raise InputError(f"band must be a name, or two frequencies; got {band!r}.")
        band = "_to_".join(np.format_float_positional(float(limit), trim="-") for limit in band) + "_Hz"
    if not _BY_LIMITS.fullmatch(band):
        check_choice("band", band, NAMES)
    elif not 0 < _limits(band)[0] < _limits(band)[1]:
        raise InputError(f"A band's limits must be above zero, the lower first; got {_limits(band)}.")
    if power and band == "voltage":
        raise InputError("power needs a band, such as theta or (70, 150).")
    return f"{band}_power" if power and not is_power(band) else band


def extract_band(
    cohort: Cohort, band: str | Sequence[float], *, power: bool = False, window: float | None = None
) -> Cohort:
    """Give one band of a cohort, as a cohort that serves wherever voltage does.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    band : str or tuple of float
        ``"delta"`` (2–4 Hz), ``"theta"`` (4–8), ``"alpha"`` (8–12), ``"beta"`` (12–30), ``"low_gamma"`` (30–60) or
        ``"high_gamma"`` (60–100), as voltage through a second-order Butterworth filter; any of those followed by
        ``"_power"``, for its Hilbert power; ``"broadband"``; or ``"voltage"``. A name such as ``"theta_power in 1 s
        windows"`` also gives the window. Any other band is given by its limits in hertz, such as ``(70, 150)``.
    power : bool
        Give the band's Hilbert power.
    window : float, optional
        Turn power or broadband into log power, with one sample for each window of so many seconds, timed at its
        start. A window that touches a gap is missing.

    Returns
    -------
    Cohort
        A lazy cohort. Save it to keep it.

    Examples
    --------
    >>> slow = es.preprocess.extract_band(es.simulate.Field().cohort(1, duration=10), "theta_power", window=1)
    >>> slow.recording("01")["signal"].shape
    (60, 10)
    """
    band, named = split_name(band) if isinstance(band, str) else (band, None)
    band, window = _name(band, power), named if window is None else window
    if window is not None:
        check_positive("window", window)
        if not is_power(band):
            raise InputError(
                f"A window is for power, and {band} is voltage. Give a band such as theta_power, or power=True."
            )
    old = sessions_of(cohort)
    new = [_extracted(session, band, window) for session in old]
    report(
        [
            Outcome(b.patient, b.session, "used", b.notes[len(a.notes) :])
            for a, b in zip(old, new, strict=True)
        ]
    )
    return Cohort(new)
