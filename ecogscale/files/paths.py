"""Paths that mean the same on every host."""

import os
import re
from pathlib import Path

from ecogscale.errors import InputError

# A password, or over HTTP any user name or query, since either may be a token.
_SECRET = re.compile(r"://[^/@]*:.*@|https?://([^/]*@|.*\?)|\?.*(sig|token|key|secret)[^=]*=", re.IGNORECASE)


def is_url(text: str) -> bool:
    """Whether it names a place behind fsspec. A ``file://`` URL is a local path."""
    return bool(re.match(r"(?!file://)[a-z][a-z0-9+]+://", text))


def check_url(text: str) -> None:
    """Refuse a source that cannot be recorded and shown as it is. The error does not repeat it."""
    if "://" not in text or text.startswith("file://"):
        return
    if _SECRET.search(text):
        raise InputError(
            "The source's URL holds credentials or a query, which would be stored and printed. Take them out, "
            "and give credentials in the environment or in fsspec's configuration."
        )
    if text.count("://") > 1 or not is_url(text):
        raise InputError(
            "The source's URL is chained, or has no protocol in lower case. Give a plain one, such as "
            "s3://bucket/bids."
        )


def absolute_path(path: str | os.PathLike[str]) -> Path:
    """Without ``..``, since a worker may lack the folder that it leaves. Links after the last one are kept."""
    parts = Path(path).expanduser().absolute().parts
    if ".." not in parts:
        return Path(*parts)
    after = len(parts) - parts[::-1].index("..")
    return Path(*parts[:after]).resolve().joinpath(*parts[after:])
