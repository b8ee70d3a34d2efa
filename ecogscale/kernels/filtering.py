"""Zero-phase filtering and resampling of many channels at once.

A recursive filter cannot be vectorised along time, so channels are laid side by side and each step of
the recursion serves all of them.
"""

import numpy as np

from ecogscale.kernels.jit import kernel

LANES = 16
_PHASES = 1024  # tabulated fractions of a sample; between them taps are interpolated, to 1e-6
_ZERO_CROSSINGS, _KAISER_BETA = 10, 5.0  # as in SciPy's resample_poly


def resampling_reach(ratio: float) -> int:
    """Input samples that one output sample draws on, to each side."""
    return 0 if ratio == 1 else int(np.ceil(_ZERO_CROSSINGS * ratio))


def resampling_taps(ratio: float) -> np.ndarray:
    """A windowed sinc for each phase, for `ratio` input samples to one output sample."""
    if ratio == 1:
        return np.ones((2, 1))
    reach = resampling_reach(ratio)
    phases = np.linspace(0, 1, (1 if ratio == int(ratio) else _PHASES) + 1)
    lag = (np.arange(-reach, reach + 2) - phases[:, None]) / ratio
    inside = 1 - (lag / _ZERO_CROSSINGS) ** 2
    taps = np.where(inside > 0, np.sinc(lag) * np.i0(_KAISER_BETA * np.sqrt(np.abs(inside))), 0.0)
    # Unit gain at every phase: otherwise a DC offset comes out as a tone.
    return taps / taps.sum(axis=1, keepdims=True)


@kernel
def _recurse(
    lanes: np.ndarray, sos: np.ndarray, steady: np.ndarray, first: int, stop: int, step: int
) -> None:
    """Run biquads over rows `first` to `stop`, in place, from the steady state of the first row."""
    state = np.empty((len(sos), 2 * LANES))
    for s in range(len(sos)):
        for c in range(LANES):
            state[s, c] = steady[s, 0] * lanes[first, c]
            state[s, LANES + c] = steady[s, 1] * lanes[first, c]
    for t in range(first, stop, step):
        row = lanes[t]
        for s in range(len(sos)):
            b0, b1, b2, a1, a2, z = sos[s, 0], sos[s, 1], sos[s, 2], sos[s, 4], sos[s, 5], state[s]
            for c in range(row.size):
                x = row[c]
                y = b0 * x + z[c]
                z[c] = b1 * x - a1 * y + z[LANES + c]
                z[LANES + c] = b2 * x - a2 * y
                row[c] = y


@kernel
def _resample(
    lanes: np.ndarray, taps: np.ndarray, positions: np.ndarray, n_rows: int, out: np.ndarray
) -> None:
    width, last = taps.shape[1], len(lanes) - 1
    total = np.empty(LANES)
    for k in range(len(positions)):
        base = int(np.floor(positions[k]))
        phase = (positions[k] - base) * (len(taps) - 1)
        below = min(int(phase), len(taps) - 2)
        total[:] = 0.0
        for j in range(width):
            tap = taps[below, j] + (phase - below) * (taps[below + 1, j] - taps[below, j])
            row = lanes[min(max(base + j - (width - 1) // 2, 0), last)]  # Ends are held.
            for c in range(row.size):
                total[c] += tap * row[c]
        for c in range(n_rows):
            out[c, k] = total[c]


@kernel
def filter_and_resample(
    block: np.ndarray, sos: np.ndarray, steady: np.ndarray, pad: int, taps: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """Filter finite (channel, time) data forwards and backwards, then sample it at `positions`.

    The ends are extended by `pad` samples of odd reflection, as in SciPy's ``sosfiltfilt``.
    """
    n_channels, n = block.shape
    out = np.empty((n_channels, len(positions)), np.float32)
    lanes = np.empty((n + 2 * pad, LANES))
    needed = max(0, pad + int(positions[0]) - taps.shape[1])  # The backward pass may stop here.
    for first in range(0, n_channels, LANES):
        n_rows = min(LANES, n_channels - first)
        for start in range(0, n, 128):
            for c in range(LANES):
                source = block[first + min(c, n_rows - 1), start : start + 128]
                for t in range(source.size):
                    lanes[pad + start + t, c] = source[t]
        for t in range(1, pad + 1):
            for c in range(LANES):
                lanes[pad - t, c] = 2 * lanes[pad, c] - lanes[pad + t, c]
                lanes[pad + n - 1 + t, c] = 2 * lanes[pad + n - 1, c] - lanes[pad + n - 1 - t, c]
        _recurse(lanes, sos, steady, 0, len(lanes), 1)
        _recurse(lanes, sos, steady, len(lanes) - 1, needed - 1, -1)
        _resample(lanes[pad : pad + n], taps, positions, n_rows, out[first : first + n_rows])
    return out
