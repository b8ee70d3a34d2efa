from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from ecogscale.caching import cached_property


def test_two_objects_compute_at_once_and_each_only_once():
    meeting, calls = Barrier(2, timeout=30), []

    class Case:
        @cached_property
        def value(self):
            calls.append(self)
            return meeting.wait()

    cases = [Case(), Case()]
    with ThreadPoolExecutor(2) as pool:
        values = list(pool.map(lambda case: case.value, cases))
    assert sorted(values) == [0, 1]
    assert [case.value for case in cases] == values
    assert len(calls) == 2
