"""The preprocessing of Owen et al. (2020), from one cohort into another."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ecogscale.anatomy.options import regions_of
from ecogscale.anatomy.regions import Regions, assign_regions, check_regions, warn_of_unmatched
from ecogscale.each import Tidied, for_each
from ecogscale.errors import InputError, listing, warn
from ecogscale.options.signatures import takes
from ecogscale.outcomes import Outcome, report
from ecogscale.preprocess.filters import NO_FILTER, Filtered
from ecogscale.preprocess.line_noise import detect_line_freq, notch
from ecogscale.preprocess.mains_fit import MainsFitted, multiples
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.preprocess.references import rereference
from ecogscale.preprocess.saturation import saturated_spans
from ecogscale.preprocess.screening import Kurtosis, Screen
from ecogscale.preprocess.trains import SATURATED, blank_trains, has_trains
from ecogscale.preprocess.user_marks import Marks, MarkTable
from ecogscale.schema import Attrs
from ecogscale.store import guard, publish
from ecogscale.store.cohort import Cohort, by_patient, needing_recordings, sessions_of, stores_of
from ecogscale.store.location import Location, PathLike, check_room
from ecogscale.store.recordings import Label, changing
from ecogscale.store.session import Session
from ecogscale.store.writers import PREPROCESS
from ecogscale.store.writing import confirmed, stored_bytes, write_sessions
from ecogscale.tasks import Failure, task

METHOD_VERSION = 1  # Raise it when the same settings would give another signal, so that runs redo it.
TRAINS_VERSION = 2  # The same, for a change that concerns only patients with stimulation trains.


TOO_FEW_CHANNELS = "fewer than two good channels are left"
_DEFAULTS = PreprocessOptions()

_Step = Callable[
    [Screen, list[Session]], object
]  # from a patient's sessions to a task that gives their next state


@takes(PreprocessOptions)
def clean(
    cohort: Cohort, path: PathLike, *, options: PreprocessOptions, overwrite: bool = False
) -> pd.DataFrame:
    """Notch, resample, screen and re-reference a cohort, in that order, into a new one at `path`.

    Parameters
    ----------
    cohort : Cohort
        The recordings.
    path : path
        Where to write the new cohort: a path or an fsspec URL.
    overwrite : bool
        Replace a cohort that preprocessing wrote there.

    Returns
    -------
    pandas.DataFrame
        ``patient``, ``session``, ``status`` and ``notes`` for each recording. Recordings left with fewer than two
        good channels are ``"dropped"``. A patient who has ``"failed"`` does not stop the others.

    Examples
    --------
    >>> outcomes = es.preprocess.clean(es.simulate.Field().cohort(2, duration=4), "clean.zarr")
    >>> es.Cohort.open("clean.zarr").sessions["sfreq"].tolist()
    [250.0, 250.0]
    """
    return clean_with(cohort, path, options, overwrite=overwrite)


def clean_with(
    cohort: Cohort, path: PathLike, options: PreprocessOptions, *, overwrite: bool
) -> pd.DataFrame:
    patients, target = by_patient(cohort), Location.of(path)
    if not patients:
        raise InputError("The cohort has no recordings. Ingest some first.")
    if regions := regions_of(options.regions):
        check_regions(regions, sessions_of(cohort))
    marks = marks_of(options, patients)
    inputs = [*stores_of(sessions_of(cohort)), options.bad_channels]
    with (
        guard.drafting(target, "cohort", overwrite, inputs=inputs, writer=PREPROCESS) as draft,
        needing_recordings(sessions_of(cohort)),
    ):
        outcomes = clean_into(draft, patients, options, regions, marks)
        table = report(outcomes)
        if "written" not in set(table["status"]):
            raise InputError(f"No patient is left after preprocessing, so {target} was not written.")
        publish.write_group(draft, publish.stamp("cohort"))
    return table


def marks_of(
    options: PreprocessOptions, patients: Mapping[str, Sequence[Session]], others: Collection[str] = ()
) -> dict[Label, Marks]:
    """What the user's table says of each recording. It may also name the `others`."""
    table, labels = MarkTable.read(options.bad_channels), {*patients, *others}
    if strangers := table.strangers(labels):
        warn(f"{table.path} also names patients who are not among these: {listing(strangers)}.")
    return {
        session.label: table.of(session, labels, [own.session for own in sessions])
        for sessions in patients.values()
        for session in sessions
    }


def _warn_of_idle(options: PreprocessOptions) -> None:
    """Name the options of a step that is turned off."""
    if not options.harmonics and options.line_freq is not None:
        warn("line_freq is stored with the recordings, but there is no notch at it, as harmonics is 0.")
    if not options.harmonics and options.notch_width != _DEFAULTS.notch_width:
        warn("notch_width has no effect: there is no notch, as harmonics is 0.")
    if not options.screen_faults and not options.averages:
        warn("screen_faults has no effect: no reference is averaged.")
    if not options.max_kurtosis and options.kurtosis_over != _DEFAULTS.kurtosis_over:
        warn("kurtosis_over has no effect, as max_kurtosis turns screening off.")


def clean_into(
    root: Location,
    patients: Mapping[str, list[Session]],
    options: PreprocessOptions,
    regions: Regions | None,
    marks: Mapping[Label, Marks],
    others: Mapping[str, Sequence[Kurtosis]] | None = None,
) -> list[Outcome]:
    """Write each patient's cleaned sessions below `root`. `regions` are those that the options describe.

    `others` are each patient's recordings that are there already, and count in screening.
    """
    check_room(root, cleaned_bytes(patients, options), "Make room, or ask for a lower sfreq.")
    _warn_of_idle(options)
    marked = {patient: [marks[s.label].applied(s) for s in own] for patient, own in patients.items()}
    results: dict[str, list[Session] | Failure] = dict(marked)
    if regions:  # Here and not in the tasks, which would each carry a whole atlas.
        warn_of_unmatched(regions, [session for sessions in patients.values() for session in sessions])
        for patient, sessions in marked.items():
            results[patient] = [
                s.marking(assign_regions(regions, s) == "", "outside the chosen regions") for s in sessions
            ]
    settings: Attrs = dict(options) | {
        "sfreq": options.sfreq or None,  # TOML has no None, so zero and "unchanged" stand for it.
        "max_kurtosis": options.max_kurtosis or None,
        "reference": None if options.reference == "unchanged" else options.reference,
        "regions": None,
        "bad_channels": None,
    }
    options, record = PreprocessOptions(**settings), settings | {"regions": regions and repr(regions)}

    screens = {
        patient: Screen(
            options,
            (others or {}).get(patient, ()),
            {session.session: session for session in sessions},
            {session.session: marks[session.label] for session in sessions},
        )
        for patient, sessions in patients.items()
    }
    steps: dict[str, _Step] = {
        "planning filters": lambda screen, own: task("plan", partial(_filtered, screen, own, record)),
        "screening": lambda screen, own: screen.measured(own) if _is_screened_first(options, own) else own,
        "referencing": lambda _, own: _rereferenced(options.reference, own),
        "preprocessing": partial(_write, root),
    }
    for what, step in steps.items():
        going_on = {
            p: sessions for p, sessions in results.items() if sessions and not isinstance(sessions, Failure)
        }
        with changing(root, going_on if what == "preprocessing" else ()):
            results |= for_each(
                what,
                {p: partial(step, screens[p], sessions) for p, sessions in going_on.items()},
                plan=root.map,
            )

    outcomes = []
    for sessions, result in zip(patients.values(), root.map(confirmed, list(results.values())), strict=True):
        for old in sessions:
            if isinstance(result, Failure):
                outcomes.append(Outcome(*old.label, "failed", (result.message,)))
            elif new := next((s for s in result if s.session == old.session), None):
                outcomes.append(Outcome(*old.label, "written", new.notes[len(old.notes) :]))
            else:
                outcomes.append(Outcome(*old.label, "dropped", (TOO_FEW_CHANNELS,)))
    return outcomes


def cleaned_bytes(patients: Mapping[str, list[Session]], options: PreprocessOptions) -> int:
    sessions = (session for own in patients.values() for session in own)
    return round(sum(stored_bytes(s) * min(1, (options.sfreq or s.sfreq) / s.sfreq) for s in sessions))


def _is_screened_first(options: PreprocessOptions, sessions: list[Session]) -> bool:
    """Keeping bad contacts out of a reference, or the time after trains out of kurtosis, costs a second pass."""
    blanked = any(SATURATED in session.steps[-1] for session in sessions)
    return options.max_kurtosis is not None and (bool(options.reference) or blanked)


def _write(root: Location, screen: Screen, sessions: list[Session]) -> Tidied:
    review = screen.usable if _is_screened_first(screen.options, sessions) else screen.screened
    return write_sessions(root, sessions, overwrite=True, review=review)


def _filtered(screen: Screen, sessions: list[Session], record: Attrs) -> list[Session]:
    done, options = [], screen.options
    for old in map(screen.without_faults, sessions):
        session = blank_trains(old) if options.blank_stimulation else old
        new = filter_session(session, options, fit_mains=session is not old)
        new = new.noting(*_beyond_its_rate(session.sfreq, new.line_freq, options))
        step = {
            "step": "preprocess",
            **record,
            "line_freq": new.line_freq,
            "filtered": new.signal is not session.signal,
        }
        if session is not old:
            step[SATURATED] = saturated_spans(session)
        origin = new.origin | {"trains": TRAINS_VERSION if has_trains(old) else 0}
        done.append(replace(new, steps=(*new.steps, step), written_by=PREPROCESS, origin=origin))
    return done


def _beyond_its_rate(sfreq: float, line_freq: float | None, options: PreprocessOptions) -> list[str]:
    """Notes of what the user asked for that a recording at `sfreq` is too slow for."""
    notes = []
    if options.sfreq and options.sfreq != _DEFAULTS.sfreq and sfreq < options.sfreq:
        notes.append(f"sfreq has no effect: the recording is slower, and stays at {sfreq:.8g} Hz")
    if line_freq:
        tops = line_freq * np.arange(1, options.harmonics + 1) + options.notch_width / 2
        removed = int((tops < sfreq / 2).sum())
        if 0 < removed < options.harmonics:
            notes.append(
                f"harmonics beyond {removed} have no effect: {line_freq * (removed + 1):g} Hz is not below the "
                "Nyquist frequency"
            )
    return notes


def filter_session(session: Session, options: PreprocessOptions, *, fit_mains: bool = False) -> Session:
    """With `fit_mains` a fit takes the place of the notch, which would ring for seconds beside each gap."""
    line, sos = options.line_freq or session.line_freq, NO_FILTER
    if options.harmonics and line is None:
        line = detect_line_freq(session)
        found = f"detected {line:g} Hz" if line else "neither 50 nor 60 Hz stands out, so there is no notch"
        session = session.noting(f"the line frequency is not declared; {found} (--line-freq sets it)")
    if options.harmonics and line:
        sos = notch(line, session.sfreq, options.harmonics, options.notch_width)
        if not len(sos):
            session = session.noting(f"{line:g} Hz is not below the Nyquist frequency, so there is no notch")
        elif fit_mains:
            freqs = multiples(line, session.sfreq, options.harmonics)
            fitted = MainsFitted(session.signal, session.sfreq, freqs, options.notch_width)
            session, sos = replace(session, signal=fitted), NO_FILTER
    sfreq = min(session.sfreq, options.sfreq or np.inf)
    unchanged = sfreq == session.sfreq and not len(sos)
    return replace(
        session,
        signal=session.signal if unchanged else Filtered(session.signal, sos, session.sfreq / sfreq),
        sfreq=float(sfreq),
        line_freq=line,
        events=events_at(session, sfreq),
    )


def events_at(session: Session, sfreq: float) -> Callable[[], pd.DataFrame]:
    """A loader of its events, as they are once it has this rate."""
    return session.events if sfreq == session.sfreq else partial(_without_samples, session.events)


def _without_samples(events: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    """Sample numbers of the old rate would mislead; onsets hold at any rate."""
    return events().drop(columns="sample", errors="ignore")


def _rereferenced(reference: str | None, sessions: list[Session]) -> list[Session]:
    if reference is None:
        return sessions
    return [rereference(session, reference) for session in sessions if session.good.sum() >= 2]
