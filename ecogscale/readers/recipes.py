"""How a recording's samples are read from its source, as JSON."""

from ecogscale.schema import Attrs
from ecogscale.store.signal import Signal


def recipe_of(signal: Signal) -> Attrs:
    return {"breaks": repr(getattr(signal, "parts", None))}
