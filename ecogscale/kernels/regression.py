"""Equation 12 of Owen et al., and its accuracy without a second pass over the signal."""

import numpy as np

_WELL_CONDITIONED = 1e8
_NULL = 1e-12  # eigenvalues under this share of the largest are rounding, as from equal positions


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


def weights_for(k: np.ndarray, electrode: int) -> np.ndarray:
    """The weights with which all the other electrodes predict one; its own is zero."""
    others, weights = np.arange(len(k)) != electrode, np.zeros(len(k))
    rest, target = k[others][:, others], k[others, electrode]
    # Solving for an arbitrary vector beside the target shows an ill condition, for less than an inverse costs.
    try:
        solution, probe = np.linalg.solve(
            rest, np.column_stack([target, np.sin(np.arange(1.0, len(k)) ** 2)])
        ).T
    except np.linalg.LinAlgError:
        probe = np.array(np.inf)
    weights[others] = (
        solution if np.abs(probe).max() < 1e-3 * _WELL_CONDITIONED else pseudo_inverse(rest) @ target
    )
    return weights


def leave_one_out_weights(k: np.ndarray) -> np.ndarray:
    """Row e holds ``weights_for(k, e)``; one inverse gives them all where k is well conditioned."""
    inverse = _inverse(k)
    if inverse is None or np.abs(np.diag(inverse)).min() < 1e-6 * np.abs(inverse).max():
        return np.array([weights_for(k, electrode) for electrode in range(len(k))])
    return np.eye(len(k)) - inverse / np.diag(inverse)[:, None]


def prediction_accuracy(weights: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """For each row e of weights w, the correlation of the prediction with electrode e: wᵀC[:, e] / √(wᵀCw)."""
    with np.errstate(invalid="ignore", divide="ignore"):
        weights = weights / np.abs(weights).max(axis=1, keepdims=True)
        projected = weights @ correlation
        return np.clip(np.diag(projected) / np.sqrt((projected * weights).sum(axis=1)), -1, 1)
