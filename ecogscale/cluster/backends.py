"""The kinds of cluster, each through Dask's own machinery."""

import logging
import os
import re
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import dask

from ecogscale.errors import ClusterError, InputError, check_choice, check_count, import_extra

JOB_QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster"}
KINDS = ("threads", "local", "scheduler", *JOB_QUEUES, "gateway")

WORKER_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), 1),
    "ZARR_THREADING__MAX_WORKERS": 1,
    # Dask's own setting hands every block back to the system, and each new one then faults in page by page.
    "MALLOC_MMAP_THRESHOLD_": 1 << 25,
    "MALLOC_TRIM_THRESHOLD_": 1 << 27,
}
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
# A local scheduler shares the workers' cores, and Dask's own settings spend a seventh of one on watching itself.
_LESS_POLLING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}


@dataclass(frozen=True)
class Backend:
    kind: str = "threads"
    workers: int | None = None  # how many, or for a cluster that adapts, the most
    memory: str | None = None  # of each worker
    address: Any = None
    tls_ca: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    cores: int = 1  # and so workers, in each job
    queue: str | None = None
    account: str | None = None
    walltime: str = "04:00:00"
    interface: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # for the cluster's own constructor

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        check_count("workers", 1 if self.workers is None else self.workers)
        check_count("cores", self.cores)
        if self.kind == "scheduler" and not self.address:
            raise InputError("A cluster of kind 'scheduler' needs its address, such as tls://head:8786.")
        if len({self.tls_ca is None, self.tls_cert is None, self.tls_key is None}) > 1:
            raise InputError("TLS needs all of tls_ca, tls_cert and tls_key.")
        if self.memory is not None and not re.fullmatch(r"(?i)\d+(\.\d+)? ?[MGT]i?B", self.memory):
            raise InputError(f"memory must be a size such as '4GB'; got {self.memory!r}.")
        for name in ("queue", "account", "walltime", "interface"):  # These go into a job script.
            if not re.fullmatch(r"\w[\w.,:@+-]*", getattr(self, name) or "unset", re.ASCII):
                raise InputError(
                    f"{name} may hold only letters, digits and . , : @ + - _; got {getattr(self, name)!r}."
                )


def connect(stack: ExitStack, backend: Backend) -> Any:
    """A client, which `stack` closes with whatever was started for it."""
    from distributed import Client, Security

    stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "200MB"}))
    if isinstance(backend.address, Client):
        return backend.address
    if backend.kind == "gateway":
        gateway = import_extra("dask_gateway", "gateway", "Dask Gateway").Gateway(backend.address)
        cluster = stack.enter_context(gateway.new_cluster(**backend.options))
        cluster.adapt(minimum=1, maximum=backend.workers or 10)
        return stack.enter_context(cluster.get_client(set_as_default=False))
    if backend.kind != "scheduler":
        cluster = (
            _local_cluster(stack, backend)
            if backend.kind == "local"
            else stack.enter_context(job_cluster(backend))
        )
        if backend.kind != "local":
            cluster.adapt(minimum=1, maximum=backend.workers or 10, wait_count=30)
        return stack.enter_context(Client(cluster, set_as_default=False))
    files = {
        "tls_ca_file": backend.tls_ca,
        "tls_client_cert": backend.tls_cert,
        "tls_client_key": backend.tls_key,
    }
    security = Security(require_encryption=True, **files) if backend.tls_ca else None
    try:
        return stack.enter_context(
            Client(backend.address, timeout=10, security=security, set_as_default=False)
        )
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"No Dask scheduler answers at {backend.address} ({error}). "
            "Check its address, and for tls:// the certificates."
        ) from error


def job_cluster(backend: Backend) -> Any:
    """Compute nodes must reach the scheduler over the network, so it speaks only TLS, with keys made for this run."""
    jobqueue = import_extra("dask_jobqueue", "jobqueue", f"A {backend.kind} cluster")
    import_extra("cryptography", "jobqueue", "Its TLS keys")
    memory = dask.utils.parse_bytes(backend.memory or "4GB") * backend.cores
    named = {
        "queue": backend.queue,
        "project" if backend.kind == "sge" else "account": backend.account,
        "interface": backend.interface,
    }
    exports = [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
    options: dict[str, Any] = {
        "cores": backend.cores,
        "processes": backend.cores,
        "memory": f"{memory}B",
        "walltime": backend.walltime,
    }
    options |= {"job_name": "ecogscale", "security": True, "worker_extra_args": ["--no-dashboard"]}
    options["shared_temp_directory"] = os.getcwd()  # Where the jobs find those keys.
    options |= {name: value for name, value in named.items() if value} | dict(backend.options)
    options["job_script_prologue"] = [*exports, *options.get("job_script_prologue", ())]
    options["scheduler_options"] = _NO_DASHBOARD | options.get("scheduler_options", {})
    try:
        return getattr(jobqueue, JOB_QUEUES[backend.kind])(**options)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ClusterError(f"The {backend.kind} cluster cannot start: {error}. Check [cluster].") from error


def _local_cluster(stack: ExitStack, backend: Backend) -> Any:
    from distributed import LocalCluster

    # Several commands may run at once, and a shared scratch folder may be another user's.
    scratch = stack.enter_context(
        tempfile.TemporaryDirectory(prefix="ecogscale-", ignore_cleanup_errors=True)
    )
    spawn = "distributed.nanny.pre-spawn-environ"
    settings = {"temporary-directory": scratch} | _LESS_POLLING
    stack.enter_context(dask.config.set(settings | {spawn: dask.config.get(spawn, {}) | WORKER_ENVIRONMENT}))
    # The nanny writes its settings into this process's.
    stack.callback(_restore_environment, dict(os.environ))
    cluster = LocalCluster(
        n_workers=backend.workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs=_NO_DASHBOARD,
        worker_dashboard_address="127.0.0.1:0",
        memory_limit=backend.memory or "auto",
        silence_logs=logging.CRITICAL,
    )
    return stack.enter_context(cluster)


def _restore_environment(saved: dict[str, str]) -> None:
    os.environ.clear()
    os.environ.update(saved)
