"""A cohort's list of recordings, under losses, kills and rival writers."""

import itertools
import shutil
import uuid
from contextlib import suppress

import pytest
from fsspec.implementations.memory import MemoryFileSystem

import ecogscale as es
from ecogscale.store import register
from ecogscale.store.location import Location
from tests.builders import cohort_of, flip_bit, recording

REQUESTS = ("cp_file", "pipe_file", "rm_file")


class Killed(BaseException):
    pass


def in_memory():
    url = f"memory://lists/{uuid.uuid4().hex}/c"
    return cohort_of(url, a=recording()), url


def test_verify_sees_who_has_vanished_and_not_who_was_removed(tmp_path, cli):
    path = tmp_path / "c"
    cohort_of(path, a=recording(), b=[recording(), recording()], c=recording(), d=recording())
    cli("remove", path, "--patient", "d")
    assert es.verify(path).empty
    shutil.rmtree(path / "sub-a")
    shutil.rmtree(path / "sub-b/ses-2")
    es.Cohort.open(path).add(recording(), patient="e")
    assert es.verify(path)["path"].tolist() == [str(path / "sub-a"), str(path / "sub-b/ses-2")]
    cli("remove", path, "--patient", "a")
    cli("remove", path, "--patient", "b", "--session", "2")
    assert es.verify(path).empty


@pytest.mark.parametrize("damage", [flip_bit, lambda path: path.unlink()])
def test_a_damaged_list_is_named_and_rebuilt(tmp_path, damage):
    cohort_of(tmp_path / "c", a=recording(), b=recording())
    damage(next(tmp_path.glob("c/.recordings-*")))
    assert es.Cohort.open(tmp_path / "c").patients == ["a", "b"]
    assert "ecogscale upgrade" in es.verify(tmp_path / "c")["problem"].item()
    es.upgrade(tmp_path / "c")
    assert es.verify(tmp_path / "c").empty


def interfering(patch, moment, action):
    """Do something before the request of this number. Gives a list that is filled once it has been done."""
    requests, done = itertools.count(), []

    def held(request):
        def requesting(*arguments, **options):
            if next(requests) == moment or (done and action is kill):
                done.append(True)
                action()
            return request(*arguments, **options)

        return requesting

    for name in REQUESTS:
        patch.setattr(MemoryFileSystem, name, held(getattr(MemoryFileSystem, name)))
    return done


def kill():
    raise Killed


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.slow
def test_the_list_never_hides_a_recording(is_killed):
    for moment in itertools.count():
        cohort, url = in_memory()

        def rival(url=url):
            es.Cohort.open(url).add(recording(), patient="rival")

        with pytest.MonkeyPatch.context() as patch, suppress(Killed):
            done = interfering(patch, moment, kill if is_killed else rival)
            cohort.add(recording(), patient="b")
        stored = [
            name for name in ("a", "b", "rival") if Location(f"{url}/sub-{name}/ses-1/zarr.json").exists()
        ]
        assert es.Cohort.open(url).patients == stored
        if not done:
            assert moment > 20
            break
        assert is_killed or stored == ["a", "b", "rival"]
        assert not es.verify(url)["problem"].str.contains("list").any()
        es.Cohort.open(url).add(recording(), patient="c")
        assert es.Cohort.open(url).patients == sorted([*stored, "c"])


def test_opening_reads_no_recording(monkeypatch):
    (cohort, url), read = in_memory(), []
    cohort.add(recording(), patient="b")
    original = MemoryFileSystem.cat_file
    monkeypatch.setattr(
        MemoryFileSystem,
        "cat_file",
        lambda self, path, **own: read.append(path) or original(self, path, **own),
    )
    assert len(es.Cohort.open(url).channels) == 8
    assert not register.needs_rebuilding(Location(url))
    assert read
    assert not [path for path in read if "sub-" in path]


@pytest.mark.parametrize("storage", ["local", "objects"])
def test_overwriting_a_cohort_replaces_it(tmp_path, storage):
    target = tmp_path / "copy" if storage == "local" else f"memory://lists/{uuid.uuid4().hex}/copy"
    cohort_of(tmp_path / "first", a=recording()).save(target)
    assert cohort_of(tmp_path / "second", b=recording()).save(target, overwrite=True).patients == ["b"]
    assert es.verify(target).empty
