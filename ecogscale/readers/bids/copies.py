"""Whether a bipolar file holds the same recording as a referential one."""

from functools import partial
from pathlib import Path

import numpy as np

from ecogscale.anatomy.marks import is_marked_bad
from ecogscale.anatomy.names import NameIndex
from ecogscale.readers.bids.answers import Answers
from ecogscale.readers.channels.joining import likely_intracranial
from ecogscale.readers.channels.montage import read_leads
from ecogscale.readers.formats.plain_arrays import Stated
from ecogscale.readers.formats.signal_file import SignalFile
from ecogscale.readers.reopening import open_recording
from ecogscale.readers.tables.channel_rows import read_channels
from ecogscale.tasks import Failure, guarded

_PADDING_S, _PADDING_SHARE = 1.0, 0.05  # Lengths may differ by a last record that was filled up.
_SHARED_CONTACTS = 0.9
_PROBE_SAMPLES = 1000
_ALIKE = 0.8  # the median correlation of a copy, which may have been filtered


def compare_montages(answers: Answers, referential: Path, bipolar: Path, *, named: bool) -> tuple[bool, str]:
    """Whether one is a copy of the other, and what the user should hear of it, if anything.

    A copy has the same length and contacts. Its samples must be the differences of the other's too, unless the
    files are `named` as two montages of one recording.
    """
    verdict = guarded(partial(answers.ask, _compare, referential, bipolar, named=named))
    return (named, "") if isinstance(verdict, Failure) else (verdict[0], verdict[1])


def bad_channels(table: Path) -> list[str]:
    """The names that a channels.tsv marks as bad."""
    described, _ = read_channels(table, None)
    return described["name"][is_marked_bad(described)].tolist()


def _compare(referential: Path, bipolar: Path, named: bool) -> tuple[bool, str]:
    single, paired = (
        open_recording(path, partial(likely_intracranial, None, None), Stated())
        for path in (referential, bipolar)
    )
    both = "a recording of the same name in another montage is no copy, so both are read"
    lengths = [file.signal.shape[1] / file.sfreq for file in (single, paired)]
    if abs(lengths[0] - lengths[1]) > min(_PADDING_S, _PADDING_SHARE * max(lengths)):
        return False, f"{both}: they last {lengths[0]:g} and {lengths[1]:g} s"
    names = [lead.contact for lead in read_leads(single.labels)]
    index, leads = NameIndex(names), read_leads(paired.labels, names, stated="bipolar")
    rows = {
        i: [index.find(name) for name in leads[i].contacts]
        for i in np.flatnonzero(likely_intracranial(None, None, paired.labels)).tolist()
    }
    shared = {i: [row for row in found if row is not None] for i, found in rows.items() if None not in found}
    if len(shared) < _SHARED_CONTACTS * len(rows):
        return False, f"{both}: they have different contacts"
    pairs = {i: found for i, found in shared.items() if len(found) == 2}
    if pairs and single.sfreq == paired.sfreq and _likeness(single, paired, pairs) > _ALIKE:
        return True, ""
    if named:
        return (
            True,
            "its other montage has the same length and contacts, but the samples do not show it to be a copy",
        )
    return False, f"{both}: the samples of one are not the differences of the other's"


def _likeness(single: SignalFile, paired: SignalFile, pairs: dict[int, list[int]]) -> float:
    """The median correlation of bipolar channels with their contacts' differences, midway through the files."""
    length = min(single.signal.shape[1], paired.signal.shape[1])
    start = max(0, (length - _PROBE_SAMPLES) // 2)
    contacts, given = (
        file.signal.read(start, min(length, start + _PROBE_SAMPLES)).astype(float)
        for file in (single, paired)
    )
    anodes, cathodes = np.array(list(pairs.values())).T
    a, b = (
        x - x.mean(axis=1, keepdims=True) for x in (contacts[anodes] - contacts[cathodes], given[list(pairs)])
    )
    scale = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    alive = scale > 0
    return float(np.median(np.abs((a * b).sum(axis=1)[alive]) / scale[alive])) if alive.any() else 0.0
