"""No damage to a MEF3 session crashes the interpreter, or is read as signal."""

import os
import re
import shutil

import numpy as np
import pytest
from pymef.mef_session import MefSession

from ecogscale.errors import InputError
from ecogscale.readers.formats.mef import read_mef

BEGAN = 946684800_000000
DIGITAL = np.random.default_rng(0).integers(-999, 999, (2, 1500)).astype("i4")
SEGMENT = "A1.timd/A1-000001.segd/A1-000001"
MEMBERS = [f"{SEGMENT}.tidx", f"{SEGMENT}.tdat", f"{SEGMENT}.tmet"]
RECORDS = ["a.rdat", "a.ridx", "A1.timd/A1.rdat", "A1.timd/A1.ridx"]


def write(path, gain=1.0, password=""):
    session = MefSession(str(path), password, False, True)
    for name, row in zip(("A1", "A.2"), DIGITAL, strict=True):
        for segment, part in enumerate(np.split(row, 3)):
            start = BEGAN + 2_000000 * segment
            described = {"sampling_frequency": 250, "units_conversion_factor": gain}
            described |= {"start_sample": 500 * segment}
            keys = name, segment, password, password
            session.write_mef_ts_segment_metadata(*keys, start, start + 2_000000, described, {})
            session.write_mef_ts_segment_data(*keys, 200, part)
    records = [
        {"type": "Note", "time": BEGAN, "text": "asleep"},
        {"type": "SyLg", "time": BEGAN + 1, "text": "started"},
        {"type": "EDFA", "time": BEGAN + 2, "duration": 5, "text": "spike"},
    ]
    for channel in (None, "A1"):
        session.write_mef_records(password, password, BEGAN, BEGAN + 9, BEGAN, records, channel=channel)
    return path


@pytest.fixture
def session(tmp_path):
    return write(tmp_path / "a.mefd")


def opened(path):
    return read_mef(path, lambda labels: np.ones(len(labels), bool)).signal


def read(path):
    signal = opened(path)
    return signal.read(0, signal.shape[1])


def naming(path):
    return pytest.raises(InputError, match=re.escape(str(path)))


def test_a_whole_session_is_read_in_any_span(session):
    signal = opened(session)
    for start, stop in ((0, 1500), (199, 201), (500, 1000), (1499, 1500)):
        np.testing.assert_array_equal(signal.read(start, stop), DIGITAL[:, start:stop])


@pytest.mark.parametrize("member", [*MEMBERS, "a.rdat", "A1.timd/A1.rdat"])
def test_a_missing_file_is_named(session, member):
    (session / member).unlink()
    with naming(f"{session / member} is missing"):
        read(session)
    (session / member).mkdir()
    with naming(session / member):
        read(session)


@pytest.mark.parametrize("member", MEMBERS + RECORDS)
def test_a_file_that_is_cut_short_zeroed_or_flipped_is_named(session, member):
    whole, random = (session / member).read_bytes(), np.random.default_rng(1)
    damaged = [whole[:size] for size in (0, 500, 1024, 1030, len(whole) - 1)]
    damaged += [bytes(len(whole)), whole[:1024] + bytes(len(whole) - 1024), random.bytes(len(whole))]
    for place in (*random.integers(0, len(whole), 8), *random.integers(1024, 1090, 4)):
        damaged.append(whole[:place] + bytes([whole[place] ^ 0x40]) + whole[place + 1 :])
    for content in damaged:
        (session / member).write_bytes(content)
        with naming(session / member):
            read(session)


def test_the_companion_files_of_macos_are_no_obstacle(session):
    for member in list(session.rglob("*")):
        member.with_name(f"._{member.name}").write_bytes(bytes(4096))
    np.testing.assert_array_equal(read(session), DIGITAL)


def test_records_without_their_index_are_no_obstacle(session):
    (session / "a.ridx").unlink()
    np.testing.assert_array_equal(read(session), DIGITAL)


@pytest.mark.parametrize("name", ["B.timd", "V.vidd", "A1.timd/A1-000003.segd"])
def test_an_empty_folder_or_a_file_in_its_place_is_named(session, name):
    (session / name).mkdir()
    with naming(session / name):
        read(session)
    (session / name).rmdir()
    (session / name).write_bytes(bytes(4096))
    with naming(session / name):
        read(session)


@pytest.mark.parametrize("number", [0, 1])
def test_a_missing_segment_is_found(session, number):
    shutil.rmtree(session / f"A1.timd/A1-00000{number}.segd")
    with naming(session / f"A1.timd/A1-00000{number + 1}.segd begins at sample"):
        read(session)


def test_an_empty_or_encrypted_session_and_a_dangling_link_are_named(session, tmp_path):
    (tmp_path / "empty.mefd").mkdir()
    with naming(tmp_path / "empty.mefd holds no channel"):
        read(tmp_path / "empty.mefd")
    with pytest.raises(InputError, match="is encrypted"):
        read(write(tmp_path / "locked.mefd", password="dummy"))
    (session / "old.rdat").symlink_to("gone")
    with naming(session / "old.rdat"):
        read(session)


def test_a_file_lost_after_opening_is_named(session):
    signal = opened(session)
    (session / f"{SEGMENT}.tdat").unlink()
    for start, stop in ((0, 500), (600, 700)):
        with naming(session / f"{SEGMENT}.tdat"):
            signal.read(start, stop)


def test_a_session_that_changes_under_the_same_times_is_read_afresh(tmp_path):
    for gain in (1.0, 2.0):
        shutil.rmtree(tmp_path / "a.mefd", ignore_errors=True)
        path = write(tmp_path / "a.mefd", gain)
        for member in path.rglob("*"):
            os.utime(member, (1e9, 1e9))
        np.testing.assert_array_equal(read(path), gain * DIGITAL)
