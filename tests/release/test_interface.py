"""A program written against one release works in every later one."""

import json

import pytest

from tests.release.interface import RECORD, breaks, parameters, present


def test_nothing_recorded_has_changed():
    assert breaks(json.loads(RECORD.read_text()), present()) == []


def test_all_that_is_public_is_recorded():
    assert present() == json.loads(RECORD.read_text()), (
        "If it is to last, run: python -m tests.release.interface"
    )


@pytest.mark.parametrize(
    ("later", "is_break"),
    [
        (lambda a, b=1, *, c=2, d=3: None, False),
        (lambda a=0, b=1, c=2: None, False),
        (lambda a, b=1: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=5, *, c=2: None, True),
        (lambda a, b, *, c=2: None, True),
        (lambda a, new=0, b=1, *, c=2: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
    ],
)
def test_a_break_is_told_from_an_addition(later, is_break):
    recorded = {"f": parameters(lambda a, b=1, *, c=2: None)}
    assert bool(breaks(recorded, {"f": parameters(later)})) == is_break
    assert breaks(recorded, {}) == ["f is gone"]
