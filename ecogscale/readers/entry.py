"""One recording's files, and how they become a session."""

import re
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from ecogscale.anatomy.spaces import standard_space
from ecogscale.errors import InputError
from ecogscale.files.text import decode, read_json
from ecogscale.preprocess.trains import has_trains
from ecogscale.readers.channels.joining import describe_channels, likely_intracranial
from ecogscale.readers.channels.units import channel_scales
from ecogscale.readers.formats.plain_arrays import Stated
from ecogscale.readers.reopening import open_recording
from ecogscale.readers.tables.channel_rows import read_channels
from ecogscale.readers.tables.electrodes import Electrodes, placed, read_electrodes
from ecogscale.readers.timing.clocks import Clock, Timing
from ecogscale.readers.timing.gaps import Calibrated
from ecogscale.readers.timing.marks import without_bad_spans
from ecogscale.readers.timing.timeline import Timeline
from ecogscale.readers.timing.triggers import trigger_row
from ecogscale.schema import COMMON_SPACE, INTRACRANIAL_TYPES, Attrs
from ecogscale.store.session import Session, checked_events

_MOST_QUOTED = 120  # characters
READER_VERSION = 4  # Raise it when the same files may be read differently, so that they are opened again.


@dataclass(frozen=True)
class Options:
    """What the user states, which outranks what the files declare."""

    units: str | None = None
    coordinate_units: str | None = None
    reference: str | None = None
    affine: tuple[tuple[float, ...], ...] | None = None
    encoding: str | None = None
    space: str | None = None
    sfreq: float | None = None
    clock: Clock | None = None
    keep_bad_spans: bool = False
    epoch_length: float | None = None
    trigger: tuple[str, ...] = ()
    series: str | None = None


@dataclass(frozen=True)
class Entry:
    patient: str
    session: str
    task: str
    signal: Path
    sidecars: tuple[Path, ...] = ()  # JSON, the most general first
    channels: Path | None = None
    events: Path | None = None
    electrodes: Path | None = None
    coordinate_sidecars: tuple[Path, ...] = ()
    channel_sidecars: tuple[Path, ...] = ()
    event_sidecars: tuple[Path, ...] = ()
    electrode_sidecars: tuple[Path, ...] = ()
    names_electrodes: bool = False  # The user gave that table, and so wants its positions.
    space: str | None = None
    default_space: str = "Other"  # of a table that nothing describes
    options: Options = Options()
    notes: tuple[str, ...] = ()
    bad_contacts: tuple[str, ...] = ()  # as marked in a copy that was left out
    raw_electrodes: Path | None = None  # whose further columns join those of a derived table
    copy: bool = True  # or else the cohort reads the samples where they lie
    answers: Attrs = field(default_factory=dict, compare=False)  # that finding this patient's recordings took


def merged_json(paths: tuple[Path, ...]) -> Attrs:
    return {key: value for path in paths for key, value in read_json(path).items()}


def _positive(value: float | str | None) -> float | None:
    try:
        return float(value) if value is not None and 0 < float(value) < np.inf else None
    except (TypeError, ValueError):
        return None


def open_entry(entry: Entry) -> Session:
    """Read the headers and tables. The signal stays in its file."""
    options, sidecar = entry.options, merged_json(entry.sidecars)
    electrodes = _electrodes(entry)
    contacts = electrodes.table if electrodes else None
    described, notes = None, list[str]()
    if entry.channels:
        described, notes = read_channels(
            entry.channels, options.encoding, merged_json(entry.channel_sidecars)
        )
    listed = next((tuple(table["name"]) for table in (described, contacts) if table is not None), ())
    stated = Stated(options.sfreq, options.series, listed)
    file = open_recording(entry.signal, partial(likely_intracranial, described, contacts), stated)
    if electrodes is None and file.contacts is not None:
        own = file.contacts.drop_duplicates("name")
        electrodes = placed(
            entry.signal, own, [], **_placing(entry, {}, entry.space or file.space or "Other")
        )
        contacts = electrodes.table
    notes = [*entry.notes, *file.notes, *notes, *(electrodes.notes if electrodes else ())]
    notes += _idle_options(entry, electrodes)

    triggers = [trigger_row(entry.signal, file.labels, name) for name in options.trigger]
    channels, table_units, reference = describe_channels(
        file,
        described,
        contacts,
        notes,
        sidecar_reference=str(sidecar.get("iEEGReference", "")),
        stated_reference=options.reference,
        stated_units=options.units,
        bad_contacts=entry.bad_contacts,
        triggers=triggers,
    )
    inside = channels["type"].isin(INTRACRANIAL_TYPES).to_numpy()
    if not inside.any() and (entry.channels or entry.electrodes):
        raise InputError(
            f"{entry.signal}: no channel is intracranial or matches a contact. Its labels begin "
            f"{file.labels[:4]}; check them against {entry.electrodes or entry.channels}."
        )
    scales = channel_scales(
        entry.signal, file, channels, sidecar=table_units, stated=options.units, notes=notes
    )
    declared_rate = _positive(sidecar.get("SamplingFrequency"))
    sfreq = _sampling_rate(file.sfreq, declared_rate, notes)
    timing = Timing(
        sfreq, file.signal.shape[1] / sfreq, declared_rate, _positive(sidecar.get("RecordingDuration"))
    )
    timeline = Timeline(entry.signal, file, timing, notes)
    tables = timeline.tables(entry.events, merged_json(entry.event_sidecars), options.clock, options.encoding)
    kind = str(sidecar.get("RecordingType", "")).strip().lower()
    breaks = timeline.joins(tables, kind, _positive(sidecar.get("EpochLength")), options.epoch_length)
    events = timeline.events(tables, triggers)
    calibrated = Calibrated(file.signal, scales, inside, sfreq, breaks)
    signal = without_bad_spans(calibrated, sfreq, channels, tables, keep=options.keep_bad_spans, notes=notes)

    session = Session(
        entry.patient,
        entry.session,
        entry.task,
        sfreq,
        signal,
        channels,
        checked_events(events),
        reference=reference,
        space=electrodes.space if electrodes else COMMON_SPACE,
        line_freq=_positive(sidecar.get("PowerLineFrequency")) or file.line_freq,
        notes=tuple(notes),
    )
    if str(sidecar.get("ElectricalStimulation")).lower() == "true" and not has_trains(session):
        return session.noting(
            "its sidecar declares electrical stimulation, but no event has a site, so none is analysed or blanked; "
            "give the events a column electrical_stimulation_site"
        )
    return session


def _electrodes(entry: Entry) -> Electrodes | None:
    if entry.electrodes is None:
        return None
    declared = merged_json(entry.coordinate_sidecars)
    system = str(declared.get("iEEGCoordinateSystem") or "Other")
    space = system if system not in ("Other", "n/a") else entry.space or entry.default_space
    described = merged_json(entry.electrode_sidecars)
    electrodes = read_electrodes(
        entry.electrodes,
        encoding=entry.options.encoding,
        assumed=space != system and entry.space == entry.options.space,
        wanted=entry.options.space,
        raw_table=entry.raw_electrodes,
        sidecar=described,
        **_placing(entry, declared, space),
    )
    said = described.get("x") or declared.get("iEEGCoordinateSystemDescription")
    said = said.get("Description") if isinstance(said, dict) else said
    if electrodes.space == "Other" and isinstance(said, str) and said != "n/a":
        electrodes.notes.append(f"a sidecar describes the positions as {said[:_MOST_QUOTED]!r}")
    return electrodes


def _idle_options(entry: Entry, electrodes: Electrodes | None) -> list[str]:
    """A note of each option that was given, and that has no effect on this recording."""
    options, notes = entry.options, []
    placing = {"affine": options.affine, "coordinate-units": options.coordinate_units, "space": options.space}
    if electrodes is None or electrodes.table["x"].isna().all():
        notes += [
            f"--{name} has no effect: there are no positions" for name, value in placing.items() if value
        ]
    else:
        declared = electrodes.declared_space
        in_name = re.search("_space-([^_]+)_", entry.electrodes.name) if entry.electrodes else None
        named = in_name[1] if in_name else declared
        if options.affine and standard_space(declared):
            notes.append(
                f"--affine has no effect: the positions are declared to be in {declared} already "
                "(--space names a native space, or chooses a native table)"
            )
        if options.space and _space_name(options.space) not in map(_space_name, (declared, named)):
            notes.append(f"--space has no effect: the table's coordsystem.json says that it is in {declared}")
    tables = [path for path in (entry.channels, entry.events, entry.electrodes) if path]
    if options.encoding and not any(decode(path.read_bytes())[1] for path in tables):
        notes.append("--encoding has no effect: no table needs a code page")
    return notes


def _space_name(space: str) -> str:
    return standard_space(space) or space.lower()


def _placing(entry: Entry, declared: Attrs, space: str) -> Attrs:
    options = entry.options
    return {
        "space": space,
        "units": options.coordinate_units or str(declared.get("iEEGCoordinateUnits", "")),
        "optional": not entry.names_electrodes,
        "trust_units": options.coordinate_units is not None,
        "affine": None if options.affine is None else np.array(options.affine),
    }


def _sampling_rate(header: float, sidecar: float | None, notes: list[str]) -> float:
    """A header's few digits cannot hold every fractional rate, so a sidecar that nearly agrees refines it."""
    if sidecar is None or abs(sidecar / header - 1) < 1e-12:
        return header
    if abs(sidecar / header - 1) < 1e-3 and len(f"{sidecar:.10g}".partition(".")[2]) > 2:
        if abs(sidecar / header - 1) > 1e-5:
            notes.append(
                f"the header's rate of {header:.8g} Hz was refined to the sidecar's {sidecar:.8g} Hz"
            )
        return sidecar
    notes.append(
        f"the header gives {header:.8g} Hz and the sidecar {sidecar:.8g} Hz; the header's rate was used"
    )
    return header
