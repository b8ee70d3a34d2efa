"""A cached property for objects of which each thread has its own."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import TypeVar

_Value = TypeVar("_Value")


class cached_property(functools.cached_property[_Value]):
    """Python 3.11's holds one lock for all instances of a class, so threads would compute their values in turn."""

    def __init__(self, function: Callable[..., _Value]) -> None:
        super().__init__(function)
        self.lock = nullcontext()
