"""From the clock by which a file stamps its samples and events to the time of the stored samples."""

from dataclasses import dataclass

import numpy as np

LONGEST_GAPS = 7 * 86400.0  # seconds in all
_SHORTENED = 10.0  # seconds
_SLACK = 0.75  # of a sample


@dataclass(frozen=True, eq=False)
class Stamps:
    """Some moments in seconds, by the stamps and among the samples. Between them time runs evenly."""

    stamped: np.ndarray
    stored: np.ndarray

    @classmethod
    def of_runs(
        cls, stamps: np.ndarray, places: np.ndarray, counts: np.ndarray | int, sfreq: float
    ) -> "Stamps":
        """From the first sample of each run, and how many it holds."""
        spans = (np.broadcast_to(counts, len(stamps)) - 1) / sfreq
        return cls(*(np.column_stack([starts, starts + spans]).ravel() for starts in (stamps, places)))

    def onto(self, seconds: np.ndarray) -> np.ndarray:
        return seconds + np.interp(seconds, np.maximum.accumulate(self.stamped), self.stored - self.stamped)

    def part(self, sfreq: float) -> bool:
        """Whether the two clocks ever differ enough to move an event off its sample."""
        return bool(np.abs(self.stored - self.stamped).max() > _SLACK / sfreq)


def shortened(firsts: list[int], seconds: np.ndarray, sfreq: float, notes: list[str]) -> np.ndarray:
    """The times of runs. Clips that lie weeks apart are brought together, since gaps are stored too."""
    pauses = np.diff(seconds) - np.diff(firsts) / sfreq
    if not LONGEST_GAPS < pauses.sum() < np.inf:
        return seconds
    notes.append(
        f"its pauses add up to {pauses.sum() / 86400:.3g} days, so none was kept longer than {_SHORTENED:g} s; "
        "events moved with their samples"
    )
    return seconds - np.r_[0, np.cumsum(np.maximum(pauses - _SHORTENED, 0))]
