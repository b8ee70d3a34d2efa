"""All the software that is installed beside ecogscale."""

import platform
from functools import cache
from importlib.metadata import distributions

from ecogscale.schema import Attrs


@cache
def environment() -> Attrs:
    described = [distribution.metadata for distribution in distributions()]
    packages = {
        own["Name"]: own["Version"] for own in reversed(described) if "Name" in own
    }  # The first is imported.
    return {
        "python": platform.python_version(),
        "platform": platform.platform(),
        "packages": dict(sorted(packages.items(), key=lambda item: item[0].lower())),
    }
