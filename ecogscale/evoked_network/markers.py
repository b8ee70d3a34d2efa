"""Where the pulses truly are, going by their artefact."""

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ecogscale.evoked_network.options import Options

_STEP = 0.001  # seconds in which an artefact jumps
_AROUND = 0.01  # seconds to either side
_ABRUPT = 0.4  # of the range around it, which a jump covers. No brain wave is so steep.
_LARGE = 6  # times the median step
_QUORUM = 0.25  # of the channels
_LONGEST = 0.006  # seconds between the jumps of one artefact
_PART = 0.2  # of its largest jump, which the artefact's other steps reach
_TOLERATED = 0.001  # seconds
LEAST_RATE = 400  # Hz; below it an N1 can be as abrupt as an artefact
_MOST_LOST = 0.6  # of the baseline, or of n2, when trials are moved


def aligned(trials: xr.DataArray, options: Options) -> tuple[xr.DataArray, float, float]:
    """One site's trials with their pulses at time zero, and the typical delay that was corrected, or else left.

    No more is read, so the trials lose as much at one end as they are moved.
    """
    times, sfreq = trials["time"].values, trials.attrs["sfreq"]
    if sfreq < LEAST_RATE or len(times) < 2 + _STEP * sfreq:
        return trials, 0, 0
    shifts = _delays(trials.values, times, trials["stimulated"].any("trial").values)
    if not shifts.any():
        return trials, 0, 0
    typical = np.quantile(shifts[shifts != 0], 0.5, method="lower") / sfreq
    fits = (shifts >= -_MOST_LOST * np.ptp(options.baseline) * sfreq) & (
        shifts <= _MOST_LOST * np.ptp(options.n2) * sfreq
    )
    if not options.align or fits.mean() <= 0.5:
        return trials, 0, typical
    shifts = np.where(fits, shifts, np.quantile(shifts[fits], 0.5, method="lower"))
    kept = np.arange(max(0, -shifts.min()), len(times) - max(0, shifts.max()))
    values = np.take_along_axis(trials.values, kept + shifts[:, None, None], axis=-1)
    return trials.isel(time=kept).copy(data=values), typical, 0


def described(moved: dict[str, float], unmoved: dict[str, float]) -> list[str]:
    """Notes on the sites whose markers are off, from their delays in seconds."""
    outcomes = {
        "times were corrected to count from the artefact": moved,
        "this was not corrected, so the artefact may pass for a response; mend the events' onsets": unmoved,
    }
    notes = []
    for outcome, delays in outcomes.items():
        sites: dict[str, list[str]] = {}
        for site, delay in delays.items():
            if delay:
                sites.setdefault(f"{1000 * abs(delay):.0f} ms {'early' if delay > 0 else 'late'}", []).append(
                    site
                )
        if sites:
            listed = "; ".join(f"{offset} at {', '.join(names)}" for offset, names in sites.items())
            notes.append(f"the markers miss the pulses' artefact ({listed}): {outcome}")
    return notes


def _delays(values: np.ndarray, times: np.ndarray, stimulated: np.ndarray) -> np.ndarray:
    """By how many samples each pulse in (trial, channel, time) follows its marker.

    It is zero if the marker lies within the artefact, or if most trials show none.
    """
    period = times[1] - times[0]
    stride = max(1, round(_STEP / period))
    steps = np.abs(values[..., stride:] - values[..., :-stride])
    usual = np.median(steps[..., ::stride], axis=-1, keepdims=True)
    is_jump = steps > _LARGE * usual
    sizes = (steps * is_jump).sum(axis=1)
    width = 2 * max(2, round(_AROUND / period)) + 1
    rows = is_jump.any(axis=-1)
    spread = maximum_filter1d(values[rows], width) - minimum_filter1d(values[rows], width)
    is_jump[rows] &= steps[rows] > _ABRUPT * spread[:, stride:]
    is_seen = (is_jump.mean(axis=1) >= _QUORUM) | is_jump[:, stimulated].any(axis=1)
    is_found = is_seen.any(axis=1)
    if is_found.mean() <= 0.5:
        return np.zeros(len(values), int)
    largest = (sizes * is_seen).argmax(axis=1)
    found = np.array([_delay(sizes[i], largest[i], times[stride:]) for i in np.flatnonzero(is_found)])
    usual_delay = np.sort(found)[len(found) // 2]
    each = np.full(len(values), usual_delay)
    # A stray jump in a trial or two is a glitch, and no sign that markers jitter.
    if (found != 0).mean() >= _QUORUM:
        each[is_found] = found
    return each


def _delay(sizes: np.ndarray, largest: int, times: np.ndarray) -> int:
    """From the steps around the largest jump."""
    period = times[1] - times[0]
    is_near = np.abs(times - times[largest]) <= max(_LONGEST, 2.5 * period)
    first, last = times[is_near & (sizes >= _PART * sizes[largest])][[0, -1]]
    slack = max(_TOLERATED, period) + period / 2
    return 0 if first - slack <= 0 <= last + slack else round(first / period)
