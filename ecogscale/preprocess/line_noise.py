"""Finding and removing the mains frequency."""

import numpy as np

from ecogscale.preprocess.filters import NO_FILTER, butterworth
from ecogscale.store.session import Session

LINE_FREQS = (50.0, 60.0)
_PEAK = 2.0  # power at the line over power beside it, for a peak to count
_HARMONICS, _HARMONIC_PEAK = (
    (2, 3, 4),
    4.0,
)  # 50 and 60 Hz share none of these, and more lines offer more chances.
_SEGMENT_SECONDS, _SEGMENTS = 2.0, 30


def notch(line_freq: float, sfreq: float, harmonics: int = 1, width: float = 1.0) -> np.ndarray:
    """Fourth-order Butterworth band-stops, `width` hertz wide, at each harmonic below Nyquist."""
    stops = [(k * line_freq - width / 2, k * line_freq + width / 2) for k in range(1, harmonics + 1)]
    return np.vstack(
        [NO_FILTER, *(butterworth(4, stop, "bandstop", sfreq) for stop in stops if stop[1] < sfreq / 2)]
    )


def sample_spectrum(session: Session) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and each channel's power density, from short segments spread over the recording."""
    length = session.signal.shape[1]
    size = min(length, round(_SEGMENT_SECONDS * session.sfreq))
    starts = np.linspace(0, length - size, min(_SEGMENTS, length // size)).astype(int)
    if length <= 4 * _SEGMENTS * size:  # One read costs less than many.
        whole = session.signal.read(0, length)
        segments = (whole[:, start : start + size] for start in starts)
    else:
        segments = (session.signal.read(start, start + size) for start in starts)
    window, total, count = np.hanning(size + 2)[1:-1], 0.0, 0
    for segment in segments:
        power = np.abs(np.fft.rfft((segment - segment.mean(axis=1, keepdims=True)) * window)) ** 2
        total, count = total + np.nan_to_num(power), count + np.isfinite(power)
    density = 2 * total / np.where(count, count, np.nan) / (session.sfreq * (window**2).sum())
    return np.fft.rfftfreq(size, 1 / session.sfreq), density


def detect_line_freq(session: Session) -> float | None:
    """50 or 60 Hz, whichever stands out more from the spectrum beside it; None if neither does.

    A recorder's notch may have left only the harmonics.
    """
    freqs, power = sample_spectrum(session)
    power = power[session.good & (power > 0).all(axis=1)]
    for multiples, least in (((1,), _PEAK), (_HARMONICS, _HARMONIC_PEAK)):
        peaks = {line: max(_prominence(freqs, power, k * line) for k in multiples) for line in LINE_FREQS}
        if max(peaks.values()) >= least:
            return max(peaks, key=peaks.__getitem__)
    return None


def _prominence(freqs: np.ndarray, power: np.ndarray, line: float) -> float:
    at, beside = np.abs(freqs - line) <= 0.6, (np.abs(freqs - line) > 1.5) & (np.abs(freqs - line) <= 5)
    if not (len(power) and at.any() and beside.any()):
        return 0.0
    ratios = power[:, at].mean(axis=1) / np.median(power[:, beside], axis=1)
    return float(np.quantile(ratios, 0.75))  # Mains often reaches only some of the channels.
