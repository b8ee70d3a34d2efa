"""Where a block of signal is missing."""

from collections.abc import Iterator

import numpy as np


def runs(mask: np.ndarray) -> np.ndarray:
    """The start and stop of each stretch of True, as (n, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def missing_runs(block: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each set of rows that have the same gaps, with those gaps."""
    with np.errstate(invalid="ignore", over="ignore"):
        whole = np.isfinite(block.sum(axis=1))
    patterns: dict[bytes, list[int]] = {}
    for row in range(len(block)):
        patterns.setdefault(b"" if whole[row] else runs(~np.isfinite(block[row])).tobytes(), []).append(row)
    return [(np.array(rows), np.frombuffer(gaps, np.intp).reshape(-1, 2)) for gaps, rows in patterns.items()]


def finite_runs(block: np.ndarray) -> Iterator[tuple[np.ndarray | slice, int, int]]:
    """The rows, start and stop of each unbroken stretch. Rows with the same gaps come together."""
    for rows, gaps in missing_runs(block):
        for start, stop in np.r_[0, gaps.ravel(), block.shape[1]].reshape(-1, 2).tolist():
            if stop > start:
                yield slice(None) if len(rows) == len(block) else rows, start, stop


def merged(intervals: np.ndarray, within: float = 0) -> np.ndarray:
    """Sorted (n, 2) intervals, with those that overlap or lie `within` of each other joined."""
    if not len(intervals):
        return intervals.reshape(0, 2)
    starts, stops = intervals[np.argsort(intervals[:, 0], kind="stable")].T
    stops = np.maximum.accumulate(stops)
    new = np.r_[True, starts[1:] > stops[:-1] + within]
    return np.column_stack([starts[new], stops[np.r_[new[1:], True]]])


def overlaps(intervals: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """How many of the intervals each span from `starts` to `stops` touches."""
    begun = np.searchsorted(np.sort(intervals[:, 0]), stops, "left")
    return begun - np.searchsorted(np.sort(intervals[:, 1]), starts, "right")
