"""The findings of networks where something other than memory differs: by default, and with each remedy."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.calibration import resting
from benchmarks.calibration.checks import Check, Scenario, Tables, named
from benchmarks.calibration.networks import task
from benchmarks.calibration.networks.task import AT_EDGES, AT_REGIONS, DISSERTATION, IN_BURST
from ecogscale import networks
from ecogscale.simulate.nuisances import Nuisances, evoked_wave, since_last
from ecogscale.store.cohort import Cohort
from ecogscale.store.session import Session
from ecogscale.tables import to_table

_PATIENTS, _FEW_PATIENTS, _STUDIES, _FEW_STUDIES = 6, 3, 100, 30
_EVOKED, _SPEECH = (0.5, 4.0), 5.0  # in deviations of the background
_BLOCKS = ((6, 1), (12, 1), (24, 2))  # trials in each, and the minutes that hold four or more
_LONE_EFFECT = (1.0, 4.0)  # times the usual one
_FINDINGS = Check("findings", "p_fwe", (), task.AS_PLANTED)
Make = Callable[[np.random.Generator, int], list[Session]]  # so many patients, with words and a confound


def _findings(sessions: list[Session], **options: object) -> dict[str, pd.DataFrame]:
    return {"findings": networks.findings(*task.contrasts(sessions, **task.SMALL | options))}


def _study(make: Make, count: int, options: dict, rng: np.random.Generator, planted: bool) -> Tables:
    sessions = make(rng, count)
    return _findings([task.with_effect(rng, own) if planted else own for own in sessions], **options)


def scenario(title: str, make: Make, count: int = _PATIENTS, **options: object) -> Scenario:
    return Scenario(title, partial(_study, make, count, options), [_FINDINGS], _STUDIES)


def _remedy(title: str, make: Make, **options: object) -> Scenario:
    """It must hold its level by itself, so a finding counts whatever caveats it has."""
    return replace(
        scenario(title, make, _FEW_PATIENTS, **options), checks=[replace(_FINDINGS, with_caveats=True)]
    )


def _each(change: Callable[[np.random.Generator, Session], Session]) -> Make:
    return partial(_changed, change)


def _changed(change: Callable, rng: np.random.Generator, count: int) -> list[Session]:
    return [change(rng, session) for session in task.patients(rng, count)]


def _disturbed(rng: np.random.Generator, session: Session, **sizes: object) -> Session:
    session = Nuisances(**sizes).over(session, int(rng.integers(1 << 31)))
    return resting.with_samples(session, resting.samples(session))


def _primacy(rng: np.random.Generator, session: Session) -> Session:
    """The first words of a list are recalled more often, and other regions than the planted share theta in them."""
    session = task.with_words(rng, session, lambda words: np.where(words["serial_position"] <= 2, 0.75, 0.2))
    early = resting.during(session, task.times(session, "serial_position <= 2"), task.TRIAL)
    rows = np.setdiff1d(np.arange(len(session.channels)), task.coupled_rows(session))
    return resting.adding(session, resting.rhythm(rng, session, task.THETA) * early, rows)


def _larger_if_recalled(rng: np.random.Generator, sessions: list[Session]) -> list[Session]:
    """Every word evokes a wave, of one size in a study, and a recalled word's is half as large again."""
    size, changed = np.exp(rng.uniform(*np.log(_EVOKED))), []
    for session in sessions:
        seed = int(rng.integers(1 << 31))
        for share, query in ((1.0, "onset > 0"), (0.5, "recalled")):
            session = Nuisances(evoked=share * size, onsets=task.times(session, query)).over(session, seed)
        changed.append(resting.with_samples(session, resting.samples(session)))
    return changed


def evoked(rng: np.random.Generator, count: int) -> list[Session]:
    return _larger_if_recalled(rng, _changed(task.with_words, rng, count))


def _primacy_and_evoked(rng: np.random.Generator, count: int) -> list[Session]:
    return _larger_if_recalled(rng, _changed(_primacy, rng, count))


def one_patient(rng: np.random.Generator, count: int) -> list[Session]:
    first, *others = _changed(task.with_words, rng, count)
    return [task.with_effect(rng, first, size=rng.uniform(*_LONE_EFFECT)), *others]


def _one_patient_across(rng: np.random.Generator, planted: bool) -> Tables:
    """The remedy is judged only where that patient has their effect."""
    sessions = [task.with_effect(rng, own) if planted else own for own in one_patient(rng, _PATIENTS)]
    result, power = task.contrasts(sessions, **task.SMALL)
    across = networks.across_patients
    return {
        "findings": networks.findings(result, power),
        "edges_across_patients": to_table(across(result, "theta")).query(AT_EDGES),
        "hubs_across_patients": to_table(networks.hubs_across_patients(result, "theta")).query(AT_REGIONS),
        "power_across_patients": to_table(across(power, "theta")).query(AT_REGIONS),
    }


_ONE_PATIENT = [_FINDINGS, *(Check(f"{name}_across_patients") for name in ("edges", "hubs", "power"))]


def in_blocks(rng: np.random.Generator, count: int) -> list[Session]:
    """A study's blocks have one length, and alternate or come in a random order, while the signal drifts."""
    (length, minutes), alternate = _BLOCKS[rng.integers(len(_BLOCKS))], rng.random() < 0.5

    def chance(words: pd.DataFrame) -> np.ndarray:
        blocks = np.arange(len(words)) // length
        kinds = (np.arange(blocks[-1] + 1) + rng.integers(2)) % 2
        return (kinds if alternate else rng.permutation(kinds))[blocks]

    sessions = task.patients(rng, count, minutes)
    return [_disturbed(rng, task.with_words(rng, session, chance), drift=1.0) for session in sessions]


def _tiring(rng: np.random.Generator, session: Session) -> Session:
    """Recall falls steadily, within lists too, while the signal drifts."""
    session = task.with_words(rng, session, lambda words: 0.75 - 0.65 * words["onset"] / resting.SECONDS)
    return _disturbed(rng, session, drift=1.0)


def _halves(rng: np.random.Generator, patient: Session) -> list[Session]:
    """Both drift, and have mains and an evoked wave. The second is louder, oscillates, and has more recalls."""
    first, second = (
        resting.with_samples(replace(patient, session=str(number)), half)
        for number, half in enumerate(np.array_split(resting.samples(patient), 2, axis=1), 1)
    )
    second = resting.adding(second, 0.3 * resting.rhythm(rng, second, (68.0, 72.0)))
    sessions = []
    for session, gain, chance in ((first, 1.0, 0.2), (second, 3.0, 0.7)):
        session = task.with_words(rng, session, lambda _, chance=chance: chance)
        words = task.times(session, "onset > 0")
        sessions.append(_disturbed(rng, session, gain=gain, drift=1.0, mains=1.0, evoked=1.0, onsets=words))
    return sessions


def _two_sessions(rng: np.random.Generator, count: int) -> list[Session]:
    return [session for patient in task.patients(rng, count) for session in _halves(rng, patient)]


def _oscillating(rng: np.random.Generator, session: Session) -> Session:
    bursts = resting.rhythm(rng, session, (33.0, 37.0)) * resting.during(
        session, task.times(session), task.BURST
    )
    return resting.adding(session, bursts, task.coupled_rows(session))


def _oscillations(rng: np.random.Generator, planted: bool) -> Tables:
    sessions = [_oscillating(rng, own) if planted else own for own in _two_sessions(rng, 2)]
    regions = pd.concat({own.patient: own.channels.set_index("name")["region"] for own in sessions})
    tables = {}
    for variant, null in (("", "shuffle"), (DISSERTATION, "welch")):
        found = networks.oscillatory_contrast(Cohort(sessions), null=null, **task.OSCILLATIONS)
        tables[named("oscillations.zarr", variant)] = to_table(found).join(
            regions, on=["channel_patient", "channel_name"]
        )
    return tables


_OSCILLATING = f"freq == 35 and {AT_REGIONS} and {IN_BURST}"
_OSCILLATIONS = [
    Check("oscillations.zarr", planted=_OSCILLATING),
    Check("oscillations.zarr", "q", ("channel",), _OSCILLATING),
    Check("oscillations.zarr", "q", ("channel",), _OSCILLATING, DISSERTATION, counted=False),
]

_BEFORE = (-0.5, 0.0)
_SEARCH = {"tmin": _BEFORE[0], "tmax": _BEFORE[1], "window": 0.25, "label": "retrieval_search"}
_UNMATCHED = {"match_search": False, "mirror_at_onset": False}
_PERIOD, _RECALLS, _FADING = 18.0, 2, 5.0  # seconds of recall; words in each; seconds over which recall thins


def _recall_periods(rng: np.random.Generator, duration: float) -> pd.DataFrame:
    rows = []
    for number, start in enumerate(np.arange(2, duration - _PERIOD - 2, _PERIOD + 1)):
        rows += [(start, "REC_START", number, None), (start + _PERIOD, "REC_END", number, None)]
        for item, delay in enumerate(1 + rng.exponential(_FADING, _RECALLS) % (_PERIOD - 2)):
            rows += [(start - 0.5, "WORD", number, str(item)), (start + delay, "REC_WORD", number, str(item))]
    return pd.DataFrame(rows, columns=["onset", "trial_type", "list", "item_name"])


def _retrieval(options: dict, rng: np.random.Generator, planted: bool) -> Tables:
    """Recalls come early in their period, while theta that all regions share fades through it."""
    sessions = []
    for session in task.patients(rng, _FEW_PATIENTS, minutes=4):
        seconds = np.arange(session.signal.shape[1]) / session.sfreq
        session = resting.with_events(session, _recall_periods(rng, seconds[-1]))
        elapsed = since_last(task.times(session, "trial_type == 'REC_START'"), seconds)
        session = resting.adding(
            session, resting.rhythm(rng, session, task.THETA) * np.exp(-elapsed / _FADING)
        )
        recalls = "trial_type == 'REC_WORD'"
        session = _speaking(session, task.times(session, recalls))
        sessions.append(task.with_effect(rng, session, recalls, _BEFORE) if planted else session)
    return _findings(sessions, **_SEARCH | options)


def _speaking(session: Session, onsets: np.ndarray) -> Session:
    """Each vocalisation sets off one large wave in every channel."""
    since = since_last(onsets, np.arange(session.signal.shape[1]) / session.sfreq)
    return resting.adding(session, _SPEECH * evoked_wave(since) * (since < 0.4))


SCENARIOS = [
    scenario("By default: an evoked wave is half as large again in recalled words", evoked),
    scenario("By default: recall and synchrony both follow serial position", _each(_primacy)),
    _remedy("The evoked wave, with `subtract_evoked`", evoked, subtract_evoked=True),
    _remedy("Serial position, with `shuffle_within`", _each(_primacy), shuffle_within=["serial_position"]),
    _remedy(
        "Both of those, with `subtract_evoked` and `shuffle_within` serial positions",
        _primacy_and_evoked,
        subtract_evoked=True,
        shuffle_within=["serial_position"],
    ),
    Scenario("By default: one of six patients has an effect", _one_patient_across, _ONE_PATIENT, _STUDIES),
    scenario("By default: labels come in blocks", in_blocks, _FEW_PATIENTS),
    _remedy("Blocks, with `shuffle_blocks`", in_blocks, shuffle_blocks=True),
    scenario("By default: the signal drifts while recall falls", _each(_tiring)),
    _remedy("Falling recall, with `shuffle_within` lists", _each(_tiring), shuffle_within=["list"]),
    scenario(
        "By default: two sessions differ, and both have drift, mains and an evoked wave",
        _two_sessions,
        _FEW_PATIENTS,
    ),
    Scenario("Oscillations in those two sessions", _oscillations, _OSCILLATIONS, _FEW_STUDIES),
    Scenario(
        "By default: recalls come early in their period, and are spoken",
        partial(_retrieval, {}),
        [_FINDINGS],
        _STUDIES,
    ),
    Scenario(
        f"The same, unmatched and unmirrored, {DISSERTATION}",
        partial(_retrieval, _UNMATCHED),
        [replace(_FINDINGS, counted=False, with_caveats=True)],
        _FEW_STUDIES,
    ),
]
