"""Damaged files of each format that is parsed here are read or clearly refused."""

import os

import edfio
import pytest

from tests.builders import write_edf
from tests.readers import layouts
from tests.readers.fuzzing import fuzz, read_both_ends
from tests.readers.layouts import LABELS, PLAIN
from tests.readers.test_mef_damage import MEMBERS, RECORDS, write

ROUNDS = int(os.environ.get("ECOGSCALE_FUZZ_ROUNDS", "60"))
MARKS = [edfio.EdfAnnotation(1, 1, "a")]


def edf(folder):
    path = write_edf(folder / "a.edf", PLAIN * 1e-6, 200, LABELS, annotations=MARKS)
    path.write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D"))
    return path


def bdf(folder):
    signals = [edfio.BdfSignal(row, 200, label=name) for row, name in zip(PLAIN, LABELS, strict=True)]
    edfio.Bdf(signals, annotations=MARKS).write(folder / "a.bdf")
    return folder / "a.bdf"


def text(values, **fields):
    data = "\n".join(["names", *(" ".join(map(str, row)) for row in values)]).encode()
    return lambda folder: layouts.brainvision(
        folder, data, DataFormat="ASCII", SkipLines=1, SkipColumns=1, **fields
    )


def segments(folder):
    sizes = {
        "DataOffset": 2,
        "TrailerSize": 2,
        "SegmentHeaderSize": 4,
        "SegmentDataPoints": 50,
        "DataPoints": 99,
    }
    return layouts.brainvision(folder, bytes(812), **sizes)


def persyst(folder):
    return layouts.persyst(folder, "[SampleTimes]\n0=10\n400=15\n[Comments]\n1.0,0.5,0,1,WORD\n")


EDF_SPANS = [(184, 256), (736, 936), (1336, 1376), (0, 8000)]
NIHON_SPANS = [(0x91, 0x96), (0x3EE, 0x3F2), (0x411, 0x430), (0x1818, 0x1850), (0x1B4F, 0x1C30)]
CASES = {
    "edf": (edf, ["a.edf"], EDF_SPANS),
    "bdf": (bdf, ["a.bdf"], EDF_SPANS),
    "brainvision": (segments, ["a.vhdr", "a.vmrk", "a.vhdr", "a.eeg"], None),
    "multiplexed text": (text(PLAIN[0, :100].reshape(-1, 5)), ["a.vhdr", "a.eeg"], None),
    "vectorized text": (text(PLAIN[:, :20], DataOrientation="VECTORIZED"), ["a.vhdr", "a.eeg"], None),
    "persyst": (persyst, ["a.lay"], None),
    "nihon kohden": (lambda f: layouts.nihon_kohden(f, controls=((400, 400),)), ["a.EEG"], NIHON_SPANS),
    "eeg-1200a": (lambda f: layouts.nihon_kohden(f, extended=True), ["a.EEG"], NIHON_SPANS),
    "nihon companions": (
        layouts.nihon_kohden,
        ["a.21E", "a.LOG", "a.EEG"],
        [(0, 60), (0x91, 0x96), (0x412, 0x4B0)],
    ),
    "mef3": (lambda f: write(f / "a.mefd"), [f"a.mefd/{name}" for name in MEMBERS + RECORDS], None),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_damage_is_read_or_refused(tmp_path, case):
    make, names, spans = CASES[case]
    path = make(tmp_path)
    outcomes = fuzz(
        lambda: read_both_ends(path), [tmp_path / name for name in names], rounds=ROUNDS, spans=spans
    )
    assert outcomes["refused"]
    assert outcomes["read"] or case == "mef3"  # Its checksums leave no damage unnoticed.
