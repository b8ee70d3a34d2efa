"""Trials of a free-recall task, from its WORD, REC_START, REC_WORD and REC_END events."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ecogscale.errors import InputError, listing

_QUIET = 2.0  # seconds without speech
_SEARCH, _MATCHED = 0.5, 1.0  # seconds in a retrieval trial of chapter 3, and of chapter 4
_LONGEST_PERIOD = 30.0  # of recall, where its end is not marked
_APART = _SEARCH + 1  # the least time from the start of earlier speech to the end of a trial of chapter 3
# A search trial may lie this much earlier or later in its recall period than the recall that it matches.
_TIME_TOLERANCE = 1.0
# A spoken word, or the cue to recall, reaches a trial's slowest wavelets for about this long. Within that
# time, a match must follow it by as long as the recall does, to within the tolerance.
_AFTERMATH, _AFTERMATH_TOLERANCE = 3.0, 0.25
_STEP = 0.05  # between the times at which a match is sought


def can_derive_recall(events: pd.DataFrame) -> bool:
    return {"list", "item_name"} <= set(events) and events["trial_type"].isin(["REC_WORD", "REC_START"]).any()


def is_practice(events: pd.DataFrame) -> pd.Series:
    return pd.to_numeric(events.get("list", pd.Series(0, events.index)), errors="coerce") < 0


def _items(events: pd.DataFrame, trial_type: str) -> pd.DataFrame:
    rows = events[(events["trial_type"] == trial_type) & ~is_practice(events)]
    rows = rows.dropna(subset=["list", "item_name"])
    return rows[["onset", "list"]].assign(item=rows["item_name"].astype("str").str.strip().str.upper())


def recalled(events: pd.DataFrame, trial_type: str = "WORD") -> pd.Series:
    """For each presented word, whether it was said in its own list's recall. Other events are missing."""
    words, spoken = _items(events, trial_type), _items(events, "REC_WORD")
    if (events["trial_type"] == "REC_START").any():  # A list that was broken off tested nothing.
        words = words[words["list"].isin(events["list"][events["trial_type"] == "REC_START"])]
    # After a restart a list is shown twice, and a recall belongs to the later showing.
    shown = pd.merge_asof(spoken, words.assign(row=words.index), on="onset", by=["list", "item"])["row"]
    return pd.Series(words.index.isin(shown), words.index, dtype="boolean").reindex(events.index)


def _periods(events: pd.DataFrame) -> Iterator[tuple[float, float, np.ndarray, np.ndarray]]:
    """Each recall period's start and end, the times of all speech in it, and those of correct recalls."""
    if not can_derive_recall(events) or not (events["trial_type"] == "REC_START").any():
        raise InputError(
            "Retrieval trials need REC_START, REC_WORD and WORD events with the columns list and item_name; "
            f"these events have the columns {listing(events.columns, 30)}."
        )
    kind, onset = events["trial_type"], events["onset"]
    words, spoken = _items(events, "WORD"), _items(events, "REC_WORD")
    correct = spoken.merge(words[["list", "item"]].drop_duplicates())
    for start in onset[(kind == "REC_START") & ~is_practice(events)]:
        later = events[kind.isin(["REC_END", "REC_START", "WORD"]) & (onset > start)]
        if len(later) and later["trial_type"].iloc[0] == "REC_END":
            end = later["onset"].iloc[0]
        else:
            end = later["onset"].to_numpy().min(initial=start + _LONGEST_PERIOD)
        speech = onset[kind.isin(["REC_WORD", "REC_WORD_VV"]) & onset.between(start, end)].to_numpy()
        first_times = correct[correct["onset"].between(start, end)].drop_duplicates("item")
        yield start, end, speech, first_times["onset"].to_numpy()


def _speech_within(speech: np.ndarray, start: float, stop: float) -> int:
    return int(((speech > start) & (speech < stop)).sum())


def _as_trials(recalls: list[float], silences: list[float]) -> pd.DataFrame:
    labels = [True] * len(recalls) + [False] * len(silences)
    return pd.DataFrame({"onset": recalls + silences, "label": labels})


def _clear_recalls(start: float, speech: np.ndarray, correct: np.ndarray) -> list[float]:
    return [t for t in correct if t - _SEARCH >= start and not _speech_within(speech, t - _APART, t)]


def count_recalls(events: pd.DataFrame) -> int:
    """The correct recalls, from which every kind of retrieval trial is chosen."""
    return sum(len(correct) for *_, correct in _periods(events))


def recall_against_search(events: pd.DataFrame) -> pd.DataFrame:
    """Chapter 3: the half second before each correct recall, against half seconds of fruitless search.

    Onsets mark a trial's end. Neither kind may begin within a second of the start of earlier speech.
    Search trials are followed by two silent seconds, and lie two seconds apart so that their wavelets
    hardly overlap.
    """
    recalls, silences = [], []
    for start, end, speech, correct in _periods(events):
        recalls += _clear_recalls(start, speech, correct)
        candidates = np.arange(start + _QUIET, end - _QUIET, _QUIET).tolist()
        silences += [t for t in candidates if not _speech_within(speech, t - _APART, t + _QUIET)]
    return _as_trials(recalls, silences)


def _circumstances(times: np.ndarray, start: float, speech: np.ndarray) -> pd.DataFrame:
    """How far into its recall period each time lies, and how soon it follows the cue and the last speech."""
    last = np.r_[-np.inf, speech][np.searchsorted(speech, times)]
    after_cue, after_speech = np.minimum([times - start, times - last], _AFTERMATH)
    return pd.DataFrame({"onset": times, "elapsed": times - start, "cue": after_cue, "speech": after_speech})


def recall_against_matched_search(events: pd.DataFrame) -> pd.DataFrame:
    """`recall_against_search`, with one search trial for each recall, and in like circumstances.

    Recalls come early in their period, and soon after other speech, while most silence comes late. So a match
    lies as far into a recall period, and as long after speech, as its recall. Search trials keep as far apart as
    recalls do. The recalls with the fewest possible matches choose first, and one that finds none is left out.
    """
    spoken, silent = [], []
    for start, end, speech, correct in _periods(events):
        spoken.append(_circumstances(np.array(_clear_recalls(start, speech, correct)), start, speech))
        times = np.arange(start + _SEARCH, end - _QUIET, _STEP)
        heard = np.searchsorted(speech, times + _QUIET) - np.searchsorted(speech, times - _APART, "right")
        silent.append(_circumstances(times[heard == 0], start, speech))
    if not spoken:
        return _as_trials([], [])
    recalls, searches = pd.concat(spoken).to_numpy(), pd.concat(silent).to_numpy()
    tolerances = np.array([_TIME_TOLERANCE, _AFTERMATH_TOLERANCE, _AFTERMATH_TOLERANCE])
    candidates = []
    for recall in recalls:
        misses = np.abs(searches[:, 1:] - recall[1:]) / tolerances
        near = np.flatnonzero(misses.max(axis=1) <= 1)
        candidates.append(searches[near[np.argsort(misses[near].sum(axis=1), kind="stable")], 0])
    matches: dict[float, float] = {}
    for onset, times in sorted(zip(recalls[:, 0], candidates, strict=True), key=lambda own: len(own[1])):
        free = times[(np.abs(times[:, None] - list(matches.values())) >= _APART).all(axis=1)]
        if len(free):
            matches[onset] = free[0]
    return _as_trials(list(matches), list(matches.values()))


def recall_against_matched_silence(events: pd.DataFrame) -> pd.DataFrame:
    """Chapter 4: the second before each isolated correct recall, against the same second of another list.

    The silence is sought at the same time into the recall period, then up to two seconds off, in the
    nearest list. No silence serves twice, and a recall that finds none is left out.
    """
    periods = list(_periods(events))
    recalls: list[float] = []
    silences: list[float] = []
    shifts = sorted(np.arange(-20, 21) / 10, key=abs)
    for own, (start, _, speech, correct) in enumerate(periods):
        others = sorted(set(range(len(periods))) - {own}, key=lambda other: (abs(other - own), other))
        for t in correct:
            if t - _MATCHED < start or _speech_within(speech, t - _QUIET, t + _QUIET) > 1:
                continue
            for shift, (begin, end, heard, _) in (
                (shift, periods[other]) for shift in shifts for other in others
            ):
                match = begin + t - start + shift
                quiet = begin + _MATCHED <= match <= end and not _speech_within(
                    heard, match - _QUIET, match + _QUIET
                )
                if quiet and not _speech_within(np.array(silences), match - _MATCHED, match + _MATCHED):
                    recalls.append(t)
                    silences.append(match)
                    break
    return _as_trials(recalls, silences)
