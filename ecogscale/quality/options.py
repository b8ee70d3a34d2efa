"""The options of quality control."""

from typing import Annotated

from pydantic import Field

import ecogscale as es


class Options(es.Options):
    """Find noisy, flat, clipped and copied channels, and those with heavy mains, by comparing each with the others."""

    period: Annotated[Annotated[float, Field(ge=5, le=1e7)] | None, es.Option(unit="s")] = None
    """The length of the periods that tell when a channel was bad. By default ten seconds, or a 288th of a long
    recording."""
