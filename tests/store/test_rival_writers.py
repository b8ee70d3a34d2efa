"""A writer is held before each of its requests in turn, while another publishes."""

import itertools
import os
import uuid

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from ecogscale.errors import LockLostError, OutageError, StoreError
from ecogscale.store import lock, outages, publish
from ecogscale.store.location import Location

REQUESTS = {
    "local": [(os, "rename"), (Location, "read"), (Location, "remove"), (Location, "exists")],
    # This store has no conditional delete, so its writer is not held between its last look and a deletion.
    "objects": [(MemoryFileSystem, name) for name in ("cp_file", "pipe_file", "find", "cat_file")],
}


def drafted(target, text):
    draft = publish.begin_draft(target)
    for name in ("a", "b", f"only {text}"):
        (draft / name).write(text.encode())
    publish.write_group(draft, publish.stamp("result") | {"text": text})
    return draft


def whole_version(target):
    place, document = publish.open_group(target, "result")
    text = document["attributes"]["text"]
    files = {name: (place / name).read() for name in publish.published_names(place)}
    assert files == dict.fromkeys(("a", "b", f"only {text}"), text.encode())
    return text


@pytest.mark.parametrize("storage", REQUESTS)
@pytest.mark.parametrize("has_earlier", [False, True])
@pytest.mark.parametrize("is_same_task", [False, True])
def test_what_one_publishes_the_other_never_removes(tmp_path, storage, has_earlier, is_same_task):
    for moment in itertools.count():
        target = Location.of(
            f"{tmp_path if storage == 'local' else 'memory://rivals'}/{uuid.uuid4().hex}/result"
        )
        if has_earlier:
            publish.publish(drafted(target, "earlier"), target, "result", True)
        draft, requests, rivals = drafted(target, "stalled"), itertools.count(), []

        def held(request, moment=moment, target=target, draft=draft, requests=requests, rivals=rivals):
            def requesting(*arguments, **options):
                if next(requests) == moment:
                    rivals.append("stalled" if is_same_task else "rival")
                    if not (is_same_task and publish.find(target) and whole_version(target) == "stalled"):
                        publish.publish(
                            draft if is_same_task else drafted(target, "rival"), target, "result", True
                        )
                return request(*arguments, **options)

            return requesting

        with pytest.MonkeyPatch.context() as patch:
            for owner, name in REQUESTS[storage]:
                patch.setattr(owner, name, held(getattr(owner, name)))
            try:
                publish.publish(draft, target, "result", True)
            except StoreError:
                assert not is_same_task or not moment, moment  # Before it begins, its caller asks `holds`.
                publish.abandon(draft, target)
        if not rivals:
            assert moment > 5
            break
        assert whole_version(target) == rivals[0], moment


def test_nothing_is_published_or_deleted_under_a_lost_lock(tmp_path):
    target = Location.of(tmp_path / "result")
    with lock.lease(target.parent):
        publish.publish(drafted(target, "first"), target, "result", True)
        draft = drafted(target, "second")
        (target.parent / ".locks").remove()
        with pytest.raises(LockLostError):
            publish.publish(draft, target, "result", True)
        with pytest.raises(LockLostError):
            publish.withdraw(target)
    assert whole_version(target) == "first"


def test_a_request_is_repeated_until_patience_ends(monkeypatch):
    place, clock, read = Location.of("memory://outage/file"), [0.0], MemoryFileSystem.cat_file
    place.write(b"kept")

    def away_until(seconds):
        def reading(*arguments, **options):
            if clock[0] < seconds:
                raise ConnectionResetError
            return read(*arguments, **options)

        monkeypatch.setattr(MemoryFileSystem, "cat_file", reading)

    class Time:
        monotonic, sleep = (lambda: clock[0]), (lambda seconds: clock.append(clock.pop() + seconds))

    monkeypatch.setattr(outages, "time", Time)
    away_until(120)
    assert place.read() == b"kept"
    away_until(1000)
    with pytest.raises(OutageError, match="memory://outage has not answered"):
        place.read()
    given_up = clock[0]
    with pytest.raises(OutageError):
        place.read()
    assert clock[0] == given_up < 300
