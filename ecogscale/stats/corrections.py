"""Adjusting p-values for their number. NaN is no test."""

import numpy as np
from numpy.typing import ArrayLike


def fdr(p: ArrayLike, axis: int | None = None) -> np.ndarray:
    """Adjust p-values by Benjamini and Hochberg's false discovery rate.

    Parameters
    ----------
    p : array_like
        The p-values. NaN is no test.
    axis : int, optional
        The axis along which each family lies. By default all are one family.

    Returns
    -------
    numpy.ndarray
        The adjusted values, in the same shape.
    """
    values = np.asarray(p, dtype=float)
    families = values.ravel() if axis is None else np.moveaxis(values, axis, -1)
    order = np.argsort(families, axis=-1)  # NaN comes last.
    counts, ranks = np.isfinite(families).sum(axis=-1, keepdims=True), np.arange(1, families.shape[-1] + 1)
    scaled = np.take_along_axis(families, order, axis=-1) * counts / ranks
    q = np.empty_like(families)
    np.put_along_axis(q, order, np.fmin.accumulate(scaled[..., ::-1], axis=-1)[..., ::-1], axis=-1)
    return q.reshape(values.shape) if axis is None else np.moveaxis(q, -1, axis)


def holm(p: ArrayLike) -> np.ndarray:
    """Holm's adjusted p-values over all entries, which hold however the tests depend."""
    p = np.asarray(p, dtype=float)
    order = np.argsort(p, axis=None)[: np.isfinite(p).sum()]
    adjusted = np.full(p.size, np.nan)
    adjusted[order] = np.maximum.accumulate(p.ravel()[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1).reshape(p.shape)
