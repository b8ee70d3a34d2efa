"""A cluster whose workers are the jobs of SLURM, PBS or SGE."""

from __future__ import annotations

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import dask

from ecogscale.cluster.job_options import job_options
from ecogscale.cluster.options import JOB_QUEUES, ClusterOptions
from ecogscale.cluster.queue_watch import QueueWatch
from ecogscale.cluster.settings import MOST_WORKERS
from ecogscale.errors import ClusterError, import_extra, warn

if TYPE_CHECKING:
    from dask_jobqueue import JobQueueCluster
    from distributed import Security

_IDLE_CHECKS = 30  # a second apart, before a job that is not needed is given back


@contextmanager
def job_cluster(backend: ClusterOptions) -> Iterator[JobQueueCluster]:
    """Compute nodes must reach the scheduler over the network, so it speaks only TLS, with keys made for this run."""
    jobqueue = import_extra("dask_jobqueue", "jobqueue", f"A {backend.kind} cluster")
    import_extra("cryptography", "jobqueue", "Its TLS keys")
    from ecogscale.cluster.jobs import job_class

    cluster_class = getattr(jobqueue, JOB_QUEUES[backend.kind])
    with ExitStack() as stack:
        try:
            options = job_options(backend)
            shared = _shared_folder(options.pop("shared_temp_directory", None), backend.kind)
            private = tempfile.TemporaryDirectory(
                prefix=".ecogscale-", dir=shared, ignore_cleanup_errors=True
            )
            folder = Path(stack.enter_context(private))
            jobs = job_class(cluster_class.job_cls, folder)
            cluster = stack.enter_context(cluster_class(job_cls=jobs, security=_new_keys(folder), **options))
        except (OSError, TypeError, ValueError, RuntimeError, ArithmeticError) as error:
            raise ClusterError(
                f"The {backend.kind} cluster cannot start: {error}. Check [cluster]."
            ) from error
        cluster.queue_watch = QueueWatch(backend.kind)
        yield cluster


def adapt_by_jobs(cluster: JobQueueCluster, workers: int | None) -> None:
    """Scale with the work in whole jobs. For part of one, Dask cancels the job and asks for it again, endlessly."""
    from distributed.deploy import Adaptive

    each = cluster.new_spec["options"]["processes"]

    class WholeJobs(Adaptive):
        async def safe_target(self) -> int:
            return int(math.ceil(await super().safe_target() / each) * each)

    jobs = max(1, (workers or MOST_WORKERS) // each)
    if workers and workers != jobs * each:
        warn(
            f"A job holds {each} workers, so there will be at most {jobs * each} and not {workers}. "
            "Make workers a multiple of cores in [cluster]."
        )
    cluster.adapt(Adaptive=WholeJobs, minimum_jobs=1, maximum_jobs=jobs, wait_count=_IDLE_CHECKS)


def _shared_folder(given: str | None, kind: str) -> str:
    """Where the jobs find their keys."""
    folder = given or dask.config.get(f"jobqueue.{kind}.shared-temp-directory", None) or os.getcwd()
    if not os.path.isdir(folder):
        folder = os.path.expanduser(os.path.expandvars(folder))
    return os.path.abspath(folder)


def _new_keys(folder: Path) -> Security:
    """As files: dask-jobqueue, left to write them, would expand any $ in the folder's name."""
    from distributed import Security

    made = Security.temporary()
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    certificate.write_text(made.tls_ca_file, "ascii")
    key.touch(mode=0o600)
    key.write_text(made.tls_worker_key, "ascii")
    files = {"tls_ca_file": str(certificate)}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_cert": str(certificate), f"tls_{role}_key": str(key)}
    return Security(require_encryption=True, **files)
