"""The preprocessing of Owen et al. (2020), from one cohort into another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ecogscale.anatomy.options import regions_of
from ecogscale.anatomy.regions import Regions, assign_regions, check_regions, warn_of_unmatched
from ecogscale.each import Tidied, for_each
from ecogscale.errors import InputError, warn
from ecogscale.options.signatures import takes
from ecogscale.outcomes import Outcome, report
from ecogscale.preprocess.filters import NO_FILTER, Filtered
from ecogscale.preprocess.line_noise import detect_line_freq, notch
from ecogscale.preprocess.mains_fit import MainsFitted, multiples
from ecogscale.preprocess.options import PreprocessOptions
from ecogscale.preprocess.references import rereference
from ecogscale.preprocess.saturation import saturated_spans
from ecogscale.preprocess.screening import Kurtosis, measured, screened, usable
from ecogscale.preprocess.trains import SATURATED, blank_trains, has_trains
from ecogscale.schema import Attrs
from ecogscale.store import guard, publish
from ecogscale.store.cohort import Cohort, by_patient, needing_recordings, sessions_of, stores_of
from ecogscale.store.location import Location, PathLike, check_room
from ecogscale.store.recordings import changing
from ecogscale.store.session import Session
from ecogscale.store.writers import PREPROCESS
from ecogscale.store.writing import confirmed, stored_bytes, write_sessions
from ecogscale.tasks import Failure, task

METHOD_VERSION = 1  # Raise it when the same settings would give another signal, so that runs redo it.
TRAINS_VERSION = 2  # The same, for a change that concerns only patients with stimulation trains.


TOO_FEW_CHANNELS = "fewer than two good channels are left"
_DEFAULTS = PreprocessOptions()

_Step = Callable[[list[Session]], object]  # from a patient's sessions to a task that gives their next state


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
    inputs = stores_of(sessions_of(cohort))
    with (
        guard.drafting(target, "cohort", overwrite, inputs=inputs, writer=PREPROCESS) as draft,
        needing_recordings(sessions_of(cohort)),
    ):
        outcomes = clean_into(draft, patients, options, regions)
        table = report(outcomes)
        if "written" not in set(table["status"]):
            raise InputError(f"No patient is left after preprocessing, so {target} was not written.")
        publish.write_group(draft, publish.stamp("cohort"))
    return table


def _warn_of_idle(options: PreprocessOptions) -> None:
    """Name the options of a step that is turned off."""
    if not options.harmonics and options.line_freq is not None:
        warn("line_freq is stored with the recordings, but there is no notch at it, as harmonics is 0.")
    if not options.harmonics and options.notch_width != _DEFAULTS.notch_width:
        warn("notch_width has no effect: there is no notch, as harmonics is 0.")
    if not options.max_kurtosis and options.kurtosis_over != _DEFAULTS.kurtosis_over:
        warn("kurtosis_over has no effect, as max_kurtosis turns screening off.")


def clean_into(
    root: Location,
    patients: Mapping[str, list[Session]],
    options: PreprocessOptions,
    regions: Regions | None,
    others: Mapping[str, Sequence[Kurtosis]] | None = None,
) -> list[Outcome]:
    """Write each patient's cleaned sessions below `root`. `regions` are those that the options describe.

    `others` are each patient's recordings that are there already, and count in screening.
    """
    check_room(root, cleaned_bytes(patients, options), "Make room, or ask for a lower sfreq.")
    _warn_of_idle(options)
    results: dict[str, list[Session] | Failure] = dict(patients)
    if regions:  # Here and not in the tasks, which would each carry a whole atlas.
        warn_of_unmatched(regions, [session for sessions in patients.values() for session in sessions])
        for patient, sessions in patients.items():
            results[patient] = [
                s.marking(assign_regions(regions, s) == "", "outside the chosen regions") for s in sessions
            ]
    settings: Attrs = dict(options) | {
        "sfreq": options.sfreq or None,  # TOML has no None, so zero and "unchanged" stand for it.
        "max_kurtosis": options.max_kurtosis or None,
        "reference": None if options.reference == "unchanged" else options.reference,
        "regions": None,
    }
    options, record = PreprocessOptions(**settings), settings | {"regions": regions and repr(regions)}

    def others_of(sessions: list[Session]) -> Sequence[Kurtosis]:
        return (others or {}).get(sessions[0].patient, ())

    steps: dict[str, _Step] = {
        "planning filters": lambda sessions: task("plan", partial(_filtered, sessions, options, record)),
        "screening": lambda sessions: (
            measured(options, others_of(sessions), sessions)
            if _is_screened_first(options, sessions)
            else sessions
        ),
        "referencing": partial(_rereferenced, options.reference),
        "preprocessing": lambda sessions: _write(root, options, others_of(sessions), sessions),
    }
    for what, step in steps.items():
        going_on = {
            p: sessions for p, sessions in results.items() if sessions and not isinstance(sessions, Failure)
        }
        with changing(root, going_on if what == "preprocessing" else ()):
            results |= for_each(
                what, {p: partial(step, sessions) for p, sessions in going_on.items()}, plan=root.map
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


def _write(
    root: Location, options: PreprocessOptions, others: Sequence[Kurtosis], sessions: list[Session]
) -> Tidied:
    review = usable if _is_screened_first(options, sessions) else partial(screened, options, others)
    return write_sessions(root, sessions, overwrite=True, review=review)


def _filtered(sessions: list[Session], options: PreprocessOptions, record: Attrs) -> list[Session]:
    done = []
    for old in sessions:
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
