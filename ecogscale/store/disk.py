"""Writing local files so that they survive a power cut.

A rename may reach the disk before the data that it names, so the data are flushed first, and the folder after.
"""

import errno
import os
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

DRAFT_SUFFIX = ".partial"

# A draft's smaller files wait for the one pass that precedes its publishing. Larger ones are flushed at once,
# because their writer may be on another node, whose cache that pass cannot reach. `on_one_node` lifts that need.
LARGE_BYTES = 1 << 18
_FLUSHES_AT_ONCE = 16  # A journalling file system commits these together.
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES)
_on_one_node: ContextVar[bool] = ContextVar("on_one_node", default=False)


@contextmanager
def on_one_node() -> Iterator[None]:
    """A context whose drafts are published from this machine, so that no writer need wait for the disk."""
    token = _on_one_node.set(True)
    try:
        yield
    finally:
        _on_one_node.reset(token)


def in_draft(path: Path) -> bool:
    return any(part.startswith(".") and part.endswith(DRAFT_SUFFIX) for part in path.parts)


def flush(path: Path) -> None:
    """Flush a file or a folder, where the file system can."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH:
            raise


def _begin_flush(path: Path) -> None:
    """Linux starts to write a file out when it is told that it will not be read. What is unwritten stays cached."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def flush_tree(root: Path) -> None:
    paths = [Path(folder, name) for folder, _, names in os.walk(root) for name in (*names, ".")]
    with ThreadPoolExecutor(_FLUSHES_AT_ONCE) as threads:
        list(threads.map(flush, paths))


def replace_file(draft: Path, target: Path) -> None:
    flush(draft)
    draft.replace(target)
    flush(target.parent)


def _make_folder(folder: Path) -> None:
    if folder.is_dir():
        return
    _make_folder(folder.parent)
    folder.mkdir(exist_ok=True)
    if not in_draft(folder):
        flush(folder.parent)


def write_file(target: Path, pieces: Sequence[bytes]) -> None:
    """Write a whole file or nothing."""
    _make_folder(target.parent)
    draft = target.with_name(f".{uuid.uuid4().hex}{DRAFT_SUFFIX}")
    try:
        with draft.open("wb") as file:
            file.writelines(pieces)
        if in_draft(target):
            is_large = sum(map(len, pieces)) >= LARGE_BYTES
            if is_large and _on_one_node.get():
                _begin_flush(draft)
            elif is_large:
                flush(draft)
            draft.replace(target)
        else:
            replace_file(draft, target)
    finally:
        draft.unlink(missing_ok=True)
