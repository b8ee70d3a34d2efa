"""Which events are trials, and which of the two kinds each is."""

import pandas as pd

import ecogscale as es
from ecogscale.errors import InputError, counted, listing, suggestion
from ecogscale.features.planning import NoTrialsError, of_types
from ecogscale.networks.options import TrialOptions
from ecogscale.networks.planning import free_recall
from ecogscale.options.queries import NoMatchError
from ecogscale.outcomes import Outcome, report
from ecogscale.store.cohort import Cohort, sessions_of
from ecogscale.tables import as_flags, find_column

RETRIEVAL = {
    "retrieval_search": free_recall.recall_against_search,
    "retrieval_matched": free_recall.recall_against_matched_silence,
}
_RETRIEVAL_TYPES = {"WORD", "REC_WORD"}  # The default and the presets', from which retrieval trials are made.


@es.takes(TrialOptions, defaults={"label": "recalled"})
def trials(cohort: Cohort, *, options: TrialOptions) -> pd.DataFrame:
    """List the trials that `contrast` would choose.

    Parameters
    ----------
    cohort : Cohort
        The recordings.

    Returns
    -------
    pandas.DataFrame
        A row for each, with ``patient``, ``session``, ``onset`` in seconds and ``label``.
    """
    tables, outcomes, cause = [], [], "The cohort is empty."
    for session in sessions_of(cohort):
        try:
            table, notes = labelled_trials(session.events(), options)
            tables.append(table.assign(patient=session.patient, session=session.session))
        except NoMatchError as error:
            cause, notes = str(error), [str(error)]
        outcomes.append(Outcome(session.patient, session.session, "used", tuple(notes)))
    if not tables:
        raise InputError(cause)
    report(outcomes)
    return pd.concat(tables, ignore_index=True)[["patient", "session", "onset", "label"]]


def labelled_trials(events: pd.DataFrame, options: TrialOptions) -> tuple[pd.DataFrame, list[str]]:
    """Trials in order, with ``onset``, a Boolean ``label`` and their events' columns, and notes of what is dropped."""
    notes = _idle_options(events, options)
    if options.label in RETRIEVAL and not find_column(events, options.label):
        try:
            return _retrieval_trials(events, options, notes)
        except InputError as error:
            raise NoTrialsError(str(error)) from error
    chosen = of_types(events, options.trial_types)
    if options.label == "recalled":
        chosen &= ~free_recall.is_practice(events)
    flags = _flags(events, chosen, options)
    if flags.hasnans:
        notes.append(f"dropped {counted(flags.isna().sum(), 'trial')} with neither label")
    flags = flags.dropna().astype(bool)
    return events.loc[flags.index].assign(label=flags).reset_index(drop=True), notes


def _retrieval_trials(
    events: pd.DataFrame, options: TrialOptions, notes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    choose = RETRIEVAL[str(options.label)]
    if options.label == "retrieval_search" and options.match_search:
        choose = free_recall.recall_against_matched_search
    found, recalls = choose(events), free_recall.count_recalls(events)
    if dropped := recalls - int(found["label"].sum()):
        unmatched = "" if choose is free_recall.recall_against_search else ", or that no silence matches"
        notes = [
            *notes,
            f"dropped {dropped} of {recalls} recalls that lie close to the cue or to other speech{unmatched}",
        ]
    return _with_list(found, events), notes


def _with_list(trials: pd.DataFrame, events: pd.DataFrame) -> pd.DataFrame:
    """Retrieval trials in order, each with the list whose recall period it lies in."""
    periods = events.loc[events["trial_type"] == "REC_START", ["onset", "list"]]
    return pd.merge_asof(trials.astype({"onset": float}).sort_values("onset"), periods, on="onset")


def _idle_options(events: pd.DataFrame, options: TrialOptions) -> list[str]:
    """Notes of the options on which these events' trials do not depend."""
    label, kinds, notes = options.label, options.trial_types, []
    derived = label is not None and not find_column(events, label)
    if options.levels and label is None:
        notes.append(f"levels has no effect without a label column (--label): {kinds[0]!r} is the true kind")
    if options.levels and derived:
        notes.append(f"levels has no effect: {label!r} is no column, and is derived from the events")
    if not (derived and label in RETRIEVAL):
        present = set(events["trial_type"].astype("str"))
        notes += [f"no event has the trial_type {kind!r}" for kind in kinds if kind not in present]
    elif not set(kinds) <= _RETRIEVAL_TYPES:
        notes.append(f"trial_type has no effect: {label!r} makes its own trials")
    return notes


def _flags(events: pd.DataFrame, chosen: pd.Series, options: TrialOptions) -> pd.Series:
    if options.label is None:
        return events["trial_type"][chosen].astype("str") == options.trial_types[0]
    column = find_column(events, options.label)
    if column is None and options.label == "recalled" and free_recall.can_derive_recall(events):
        return free_recall.recalled(events, options.trial_types[0])[chosen]
    if column is None:
        raise NoTrialsError(
            f"The events have no column {options.label!r}; they have {listing(events.columns, 30)}."
            + suggestion(options.label, events.columns)
        )
    values = events[column][chosen]
    if levels := options.levels:
        if values.dtype.kind in "iuf":
            levels = pd.to_numeric(pd.Series(levels), errors="coerce")
        return values.map(dict(zip(levels, (True, False), strict=True)))
    flags = as_flags(values)
    if (flags.isna() & values.notna()).any():
        found = listing(map(repr, values.dropna().unique().tolist()))
        raise InputError(
            f"The label {options.label!r} has the values {found}, which are not true and false. Name the two to "
            "contrast with levels (--level), the true one first."
        )
    return flags
