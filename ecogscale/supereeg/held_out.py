"""What the experts that need no cohort say of a session's held-out cases."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from ecogscale.supereeg.cases import Cases
from ecogscale.supereeg.correlations import SessionSummary, Summary
from ecogscale.supereeg.evidence import Evidence, Implant, LargeEvidence, View
from ecogscale.supereeg.experts import Recipe
from ecogscale.tasks import spans

_LARGE_STACK = (
    1_400_000  # correlations at a time; with fewer, threads wait on each other between NumPy's calls
)
Experts = Iterator[tuple[np.ndarray, View, np.ndarray]]

# Learning, calibration and validation ask for the same cases, which are dear in a large implant. The weights last as
# long as the session's summary does in this process.
_KEPT: WeakKeyDictionary[SessionSummary, dict[tuple, np.ndarray]] = WeakKeyDictionary()


def own_experts(
    recipe: Recipe, summary: Summary, session: SessionSummary, cases: Cases, keep: bool = False
) -> Experts:
    """A few cases at a time: their numbers, the view from their targets, and `Recipe.own` of that."""
    observed = summary.observed(session)
    if len(summary.xyz) <= recipe.largest_plain:
        implant = Implant(observed)
        for span, stack in cases.stacks():
            view = View(Evidence(implant, stack.present), observed.xyz[stack.targets, None])
            yield np.arange(len(cases))[span], view, recipe.own(view)
        return
    implant, kept = Implant(observed, np.float32), _KEPT.setdefault(session, {})
    keys = [(recipe.families, *case) for case in zip(cases.targets, map(bytes, cases.present), strict=True)]
    is_kept = np.array([key in kept for key in keys], bool)
    size = max(1, _LARGE_STACK // len(observed.xyz) ** 2)
    for group in (np.flatnonzero(is_kept), np.flatnonzero(~is_kept)):
        for numbers in (group[span] for span in spans(len(group), size)):
            view = View(
                LargeEvidence(implant, cases.present[numbers]), observed.xyz[cases.targets[numbers], None]
            )
            if is_kept[numbers[0]]:
                weights = np.stack([kept[keys[number]] for number in numbers], axis=1)
            else:
                weights = recipe.own(view).astype(np.float32)
                if keep:
                    kept.update(
                        zip((keys[number] for number in numbers), weights.swapaxes(0, 1), strict=True)
                    )
            yield numbers, view, weights.astype(float)
