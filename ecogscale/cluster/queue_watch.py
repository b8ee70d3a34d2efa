"""Replacing a queue's jobs that are over, and ending the run when no worker can come.

Dask counts a job as on its way from when it is asked for, so it waits for ever for one that was refused, that
died, or that reached its walltime.
"""

from __future__ import annotations

import asyncio
import os
import re
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from ecogscale.cluster.queue_listing import live_jobs
from ecogscale.errors import ClusterError, listing, warn

if TYPE_CHECKING:
    from dask_jobqueue import JobQueueCluster

    from ecogscale.cluster.jobs import QueuedJob

LIST_SECONDS = 30.0  # between questions to the queue
RETRY_SECONDS = 60.0  # before a job is replaced, while others wait or run
MOST_ROUNDS = 3  # in which every job is over and no worker has come
_ELSEWHERE = re.compile(r"^#PBS -q.*@|^#SBATCH.* (-M|--clusters?\b)", re.MULTILINE)
_MOST_NAMED = 4
_EXPLAINED_BY = {"slurm": "scontrol show job", "pbs": "qstat -f", "sge": "qstat -j"}
_TIMES_UNLISTED = 2  # A new job may be listed late.


class QueueWatch:
    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._listed_at = time.monotonic()
        self._rounds = 0
        self._any_accepted = False
        self._warned = False

    def check(self, cluster: JobQueueCluster) -> None:
        """Raises if no job waits or runs, and new ones fare no better."""
        setback = cluster.sync(self._review, cluster)
        if setback and not self._warned:
            self._warned = True
            warn(f"The run goes on with the jobs that it has, and will ask for more again. {setback}")

    def waiting_for(self, cluster: JobQueueCluster) -> str:
        """What the queue says of the jobs that have given no worker yet."""
        states = live_jobs(self._kind) or {}
        numbers = [job.job_id for job in list(cluster.workers.values()) if job.job_id and not job.over]
        jobs = listing((f"{number} {states.get(number, '')}".strip() for number in numbers), _MOST_NAMED)
        return f"The {self._kind} queue has these jobs of the run: {jobs}. {_EXPLAINED_BY[self._kind]} says more."

    async def _review(self, cluster: JobQueueCluster) -> str | None:
        """Runs on the cluster's own loop, which changes its jobs. Gives why one failed while others live."""
        await cluster  # Until all that are planned have been submitted.
        await self._ask_queue(list(cluster.workers.values()))
        jobs = dict(cluster.workers)
        if not jobs or jobs.keys() != cluster.worker_spec.keys():
            return None
        workers = [str(worker.name) for worker in cluster.scheduler.workers.values()]
        if workers:
            self._rounds = 0
        self._any_accepted |= any(job.job_id for job in jobs.values())
        now = time.monotonic()
        for name, job in jobs.items():
            if any(worker == name or worker.startswith(f"{name}-") for worker in workers):
                job.over, job.over_since, job.times_unlisted = None, 0.0, 0
            elif why := job.over or _why_ended(job):
                job.over, job.over_since = why, job.over_since or now
        over = {name: job for name, job in jobs.items() if job.over}
        if len(over) < len(jobs):
            if due := [name for name, job in over.items() if now - job.over_since > RETRY_SECONDS]:
                await cluster.scale_down(due)  # Adaptive scaling then asks for new ones.
            return next((job.over for job in over.values() if not job.job_id), None)
        self._rounds += 1
        if self._rounds >= MOST_ROUNDS or not self._any_accepted:
            # A job that was accepted and died says more than those refused for being too many.
            telling = max(over.values(), key=lambda job: bool(job.job_id))
            raise ClusterError(f"The {self._kind} cluster has no workers. {telling.over}")
        await cluster.scale_down(list(over))
        return None

    async def _ask_queue(self, jobs: list[QueuedJob]) -> None:
        """A job that is killed outright, or never starts, leaves no exit status."""
        asked = [job for job in jobs if job.job_id and not job.over and not _is_sent_elsewhere(job)]
        if not asked or time.monotonic() - self._listed_at < LIST_SECONDS:
            return
        live = await asyncio.to_thread(live_jobs, self._kind)
        self._listed_at = time.monotonic()
        if live is not None:
            for job in asked:
                job.times_unlisted = 0 if job.job_id in live else job.times_unlisted + 1


def _is_sent_elsewhere(job: QueuedJob) -> bool:
    """The local queue does not list the jobs of another SLURM cluster or PBS server."""
    is_told_so = job.config_name == "slurm" and any(
        map(os.environ.get, ("SBATCH_CLUSTERS", "SLURM_CLUSTERS"))
    )
    return is_told_so or _ELSEWHERE.search(job.job_header) is not None


def _why_ended(job: QueuedJob) -> str | None:
    how = "was dropped by the queue" if job.times_unlisted >= _TIMES_UNLISTED else None
    with suppress(OSError):
        if status := job.status_file.read_text("utf-8", errors="replace").strip():
            how = f"ended with exit status {status}"
    if how is None:
        return None
    return (
        f"Its jobs end before a worker joins: job {job.job_id} {how}. Read that job's log in "
        f"{job.log_directory or 'the working folder'}, and check the prologue, that the nodes see this Python "
        "and the working folder, and that they reach this machine through interface in [cluster]."
    )
