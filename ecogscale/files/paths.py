"""Paths that mean the same on every host."""

import os
import re
from pathlib import Path


def is_url(text: str) -> bool:
    """Whether it names a place behind fsspec. A ``file://`` URL is a local path."""
    return bool(re.match(r"(?!file://)[a-z][a-z0-9+]+://", text))


def absolute_path(path: str | os.PathLike[str]) -> Path:
    """Without ``..``, since a worker may lack the folder that it leaves. Links after the last one are kept."""
    parts = Path(path).expanduser().absolute().parts
    if ".." not in parts:
        return Path(*parts)
    after = len(parts) - parts[::-1].index("..")
    return Path(*parts[:after]).resolve().joinpath(*parts[after:])
