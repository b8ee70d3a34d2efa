"""Making sure that workers see the storage that the client sees."""

import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass

from ecogscale.errors import ClusterError, MissingExtraError, OutageError, this_host
from ecogscale.needs import needing
from ecogscale.store.location import Location

PROBE_SUFFIX = ".probe"


@dataclass(frozen=True)
class Seen:
    """A file that the client sees. It may stand for another `place`, which a user named."""

    file: Location
    place: Location | None = None

    def check(self) -> None:
        try:
            if os.path.exists(self.file.url) if self.file.is_local else self.file.exists():
                return
            cause = "it lacks what the client sees there"
        except OutageError:
            raise
        except MissingExtraError as error:
            raise ClusterError(f"On {this_host()}: {error}") from error
        except (
            Exception
        ) as error:  # An object store's client has errors of its own, as for absent credentials.
            cause = str(error)
        raise ClusterError(
            f"{self.place or self.file} is not shared with {this_host()}: {cause}. Workers read and write it "
            "themselves, so choose a shared disk or a bucket, or give them access to it."
        )


def reading(places: Callable[[], Iterable[Location]]) -> AbstractContextManager[None]:
    """Work within needs these files or folders, as far as the client has them."""
    return needing(lambda: [Seen(place) for place in places() if place.exists()])


@contextmanager
def writing_to(place: Location, *, beside: bool = False) -> Iterator[None]:
    """Work within writes at or below `place`. A worker must find a file that is put there for it, or `beside` it."""
    with ExitStack() as stack:

        def probe() -> list[Seen]:
            folder = place.parent if beside else place
            while folder.is_local and not folder.exists():
                folder = folder.parent
            file = folder / f".{uuid.uuid4().hex}{PROBE_SUFFIX}"
            try:
                file.write(b"")
            except (
                OSError
            ):  # There may be nothing to write, and otherwise that will fail with its own reason.
                return []
            stack.callback(file.remove)
            return [Seen(file, place)]

        with needing(probe):
            yield
