"""Starting or joining a Dask cluster, and showing its progress. Library functions never call this.

Dask is imported on first use, so that reading `ClusterOptions` does not wait for it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING

from ecogscale.cluster.options import ClusterOptions
from ecogscale.errors import InputError, check_count

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def running(
    *, workers: int | None = None, scheduler: str | Client | None = None, memory: str | None = None
) -> Iterator[None]:
    """Compute with progress bars, in threads, on local workers or on a scheduler.

    Parameters
    ----------
    workers : int, optional
        Start so many local worker processes. By default there is one thread for each core.
    scheduler : str or distributed.Client, optional
        The address of a Dask scheduler, or a ``distributed.Client``.
    memory : str, optional
        The limit of each local worker, such as ``"2GB"``.

    Yields
    ------
    None
        Nothing. The scheduler is active within the ``with`` block.

    Examples
    --------
    >>> with es.running():
    ...     model = es.supereeg.fit(es.simulate.Field().cohort(2, duration=2), estimator="paper")
    """
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers or --scheduler, not both.")
    if workers is not None:
        check_count("workers", workers)
    if scheduler is None:
        cluster = ClusterOptions(workers=workers, memory=memory)
    else:
        cluster = ClusterOptions(kind="scheduler", address=str(scheduler), memory=memory)
    with running_on(cluster, scheduler):
        yield


@contextmanager
def running_on(cluster: ClusterOptions, scheduler: str | Client | None = None) -> Iterator[None]:
    """The cluster starts when something is first computed, so a run with nothing to do waits for none.

    A `scheduler` is joined in place of the cluster's address.
    """
    import dask
    from dask.system import CPU_COUNT

    from ecogscale.cluster.backends import connect
    from ecogscale.cluster.checks import Checks
    from ecogscale.cluster.computing import get_from_cluster
    from ecogscale.cluster.progress import get_with_threads
    from ecogscale.store.arrays import codec_threads

    cluster.warn_of_unused()
    with ExitStack() as stack:
        joined: list[Checks] = []

        def get_from_backend(announced: set[str], graph: object, keys: object, **options: object) -> object:
            if not joined:
                with dask.config.set(scheduler=None):  # Workers are sent these settings, pickled.
                    joined.append(Checks(connect(stack, cluster, scheduler)))
                stack.callback(joined[0].close)
            return get_from_cluster(joined[0], announced, graph, keys, **options)

        get = get_with_threads if cluster.kind == "threads" else get_from_backend
        stack.enter_context(codec_threads(CPU_COUNT))
        stack.enter_context(dask.config.set(scheduler=partial(get, {"computing"})))
        yield


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show progress on the active scheduler, if that is Dask's threads or a client. Nothing is started."""
    import dask

    active = dask.config.get("scheduler", None)
    with ExitStack() as stack:
        if active is None:
            stack.enter_context(running())
        elif active in ("dask.distributed", "distributed"):
            from distributed import get_client

            stack.enter_context(running(scheduler=get_client()))
        yield
