"""Many robust straight lines at once: Huber's weights with the median absolute residual as scale."""

from functools import cache

import numpy as np

from ecogscale.kernels.jit import kernel
from ecogscale.kernels.simd import LANES, absolute, aligned_empty, load, maximum, minimum, store, total, zeros

_HUBER = 1.345 / 0.6744897501960817  # the usual threshold, in units of the median absolute residual
_ITERATIONS, _SETTLED = 50, 1e-5


@cache
def _median_network(n: int) -> np.ndarray:
    """The exchanges of Batcher's odd-even merge sort that bear on the middle of `n` values."""
    exchanges, p = [], 1
    while p < n:
        for k in (p >> shift for shift in range(p.bit_length())):
            lows = (i for j in range(k % p, n - k, 2 * k) for i in range(j, min(j + k, n - k)))
            exchanges += [(i, i + k) for i in lows if i // (2 * p) == (i + k) // (2 * p)]
        p *= 2
    needed, kept = {(n - 1) // 2, n // 2}, []
    for pair in reversed(exchanges):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return np.array(kept[::-1], np.intp) * LANES


@kernel
def _fit(y: np.ndarray, x: np.ndarray, network: np.ndarray) -> np.ndarray:
    n, problems, _ = y.shape
    out, own = np.empty((2, problems, LANES), np.float32), aligned_empty(n, LANES, np.float32)
    misfit = aligned_empty(n, LANES, np.float32)
    ranked = aligned_empty(n, LANES, np.float32)
    zero = zeros(y, LANES)
    for problem in range(problems):
        level = load(y, (n // 2 * problems + problem) * LANES, LANES)  # taken out, for float32's sake
        for i in range(n):
            store(own, i * LANES, load(y, (i * problems + problem) * LANES, LANES) - level)
            store(misfit, i * LANES, zero)
        height, slope, limit = zero, zero, zero + 1.0
        for _ in range(_ITERATIONS):
            w0 = w1 = w2 = y0 = y1 = zero
            for i in range(n):
                w = limit / maximum(load(misfit, i * LANES, LANES), limit)
                wy = w * load(own, i * LANES, LANES)
                w0, w1, w2, y0, y1 = w0 + w, w1 + w * x[i], w2 + w * (x[i] * x[i]), y0 + wy, y1 + wy * x[i]
            new_slope = (w0 * y1 - w1 * y0) / (w0 * w2 - w1 * w1)
            new_height = (y0 - new_slope * w1) / w0
            change = total(absolute(new_height - height) + absolute(new_slope - slope))
            height, slope = new_height, new_slope
            if change < LANES * _SETTLED / 4:
                break
            for i in range(n):
                residual = absolute(load(own, i * LANES, LANES) - height - slope * x[i])
                store(misfit, i * LANES, residual)
                store(ranked, i * LANES, residual)
            for k in range(len(network)):
                low, high = load(ranked, network[k, 0], LANES), load(ranked, network[k, 1], LANES)
                store(ranked, network[k, 0], minimum(low, high))
                store(ranked, network[k, 1], maximum(low, high))
            middle = load(ranked, (n - 1) // 2 * LANES, LANES) + load(ranked, n // 2 * LANES, LANES)
            limit = maximum(middle * (_HUBER / 2), 1e-12)
        store(out, problem * LANES, height + level)
        store(out, (problems + problem) * LANES, slope)
    return out


def robust_lines(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For finite y of shape (len(x), ...): each line's height at the mean of x, and its slope."""
    flat = y.reshape(len(x), -1)
    count = flat.shape[1]
    if count % LANES:
        flat = np.pad(flat, ((0, 0), (0, -count % LANES)), "edge")
    lanes = np.ascontiguousarray(flat, dtype=np.float32).reshape(len(x), -1, LANES)
    height, slope = _fit(lanes, (x - x.mean()).astype(np.float32), _median_network(len(x))).reshape(2, -1)
    return height[:count].reshape(y.shape[1:]), slope[:count].reshape(y.shape[1:])
