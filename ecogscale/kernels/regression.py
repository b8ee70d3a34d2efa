"""Equation 12 of Owen et al., and its accuracy without a second pass over the signal."""

import numpy as np

from ecogscale.kernels.jit import kernel

_WELL_CONDITIONED = 1e8
_NULL = 1e-12  # eigenvalues under this share of the largest are rounding, as from equal positions
_DOWNDATES = 16  # cases at a time
_EXHAUSTED = 1e-4  # the length under which a new direction is rounding


def _inverse(k: np.ndarray) -> np.ndarray | None:
    try:
        inverse = np.linalg.inv(k)
    except np.linalg.LinAlgError:
        return None
    return inverse if np.abs(k).sum(0).max() * np.abs(inverse).sum(0).max() < _WELL_CONDITIONED else None


def pseudo_inverse(k: np.ndarray) -> np.ndarray:
    """Of a symmetric matrix, which need not be positive definite."""
    inverse = _inverse(k)
    return np.linalg.pinv(k, rtol=_NULL, hermitian=True) if inverse is None else inverse


def weights_for(k: np.ndarray, electrodes: np.ndarray) -> np.ndarray:
    """For each of a stack of matrices, the weights with which all the others predict its electrode, whose own is 0."""
    n, each = k.shape[-1], np.arange(len(electrodes))
    # Solving for an arbitrary vector beside the target shows an ill condition, for less than an inverse costs.
    rest = k.copy()
    sides = np.stack(np.broadcast_arrays(k[each, electrodes], np.sin(np.arange(1.0, n + 1) ** 2)), -1)
    rest[each, electrodes] = rest[each, :, electrodes] = sides[each, electrodes] = 0
    rest[each, electrodes, electrodes] = 1
    try:
        weights, probe = np.linalg.solve(rest, sides).transpose(2, 0, 1)
    except np.linalg.LinAlgError:
        weights, probe = np.full((2, len(each), n), np.inf)
    for i in each[~(np.abs(probe).max(axis=1) < 1e-3 * _WELL_CONDITIONED)]:
        weights[i] = pseudo_inverse(rest[i]) @ sides[i, :, 0]
    weights[each, electrodes] = 0
    return weights


def leave_one_out_weights(k: np.ndarray) -> np.ndarray:
    """Row e holds the `weights_for` e; one inverse gives them all where k is well conditioned."""
    inverse = _inverse(k)
    if inverse is None or np.abs(np.diag(inverse)).min() < 1e-6 * np.abs(inverse).max():
        return np.vstack([weights_for(k[None], electrode) for electrode in np.arange(len(k))[:, None]])
    return np.eye(len(k)) - inverse / np.diag(inverse)[:, None]


def prediction_accuracy(weights: np.ndarray, correlation: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each row of weights w, the correlation of the prediction with its target e: wᵀC[:, e] / √(wᵀCw)."""
    with np.errstate(invalid="ignore", divide="ignore"):
        weights = weights / np.abs(weights).max(axis=1, keepdims=True)
        projected = weights @ correlation
        covariance = projected[np.arange(len(targets)), targets]
        return np.clip(covariance / np.sqrt((projected * weights).sum(axis=1)), -1, 1)


def solved_among(inverse: np.ndarray, vectors: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Solve each case's vector by the rows and columns that are `present` of one positive definite matrix.

    Its `inverse` is downdated, which costs the cube of the number that are absent.
    """
    out = vectors * present @ inverse
    for start in range(0, len(out), _DOWNDATES):
        span = slice(start, start + _DOWNDATES)
        whole, absent = out[span], ~present[span]
        each, rows = np.arange(len(whole))[:, None], np.argsort(~absent)[:, : absent.sum(axis=1).max()]
        gone, correction = absent[each, rows], np.zeros(whole.shape)
        corner = inverse[rows[:, :, None], rows[:, None]]
        corner = np.where(gone[:, :, None] & gone[:, None], corner, np.eye(rows.shape[1]))
        correction[each, rows] = np.linalg.solve(corner, (whole[each, rows] * gone)[..., None])[..., 0]
        whole -= correction @ inverse
    return out * present


@kernel
def lanczos(matrix: np.ndarray, vector: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of a symmetric matrix's powers on the vector, and the matrix in that basis.

    Where the powers span fewer dimensions than the steps, the rest is zero.
    """
    n, onward = len(vector), vector.astype(matrix.dtype)
    basis, small = np.zeros((steps, n), matrix.dtype), np.zeros((steps, steps))
    for step in range(steps):
        size = np.sqrt(_dot(onward, onward))
        if size <= (_EXHAUSTED if step else 0):
            break
        if step:
            small[step, step - 1] = small[step - 1, step] = size
        for i in range(n):
            basis[step, i] = onward[i] / size
        np.dot(matrix, basis[step], onward)
        small[step, step] = _dot(onward, basis[step])
        for earlier in range(step, -1, -1):
            share = _dot(onward, basis[earlier])
            for i in range(n):
                onward[i] -= share * basis[earlier, i]
    return basis, small


@kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
