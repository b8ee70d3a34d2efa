"""What a user may say about a cluster, and which of it each kind uses."""

import re
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from ecogscale.errors import InputError, check_choice, check_count, listing, warn
from ecogscale.options.common import MOST_LOCAL_WORKERS
from ecogscale.options.declaration import Options, declared, values_of
from ecogscale.options.kinds import File

Kind = Literal["threads", "local", "scheduler", "slurm", "pbs", "sge", "gateway"]
JOB_QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster"}

_QUEUE_KEYS = ("workers", "cores", "memory", "queue", "account", "walltime", "interface", "extra")
_KEYS_USED = {
    "threads": (),
    "local": ("workers", "memory"),
    "scheduler": ("address", "tls_ca", "tls_cert", "tls_key"),
    "gateway": ("address", "workers", "extra"),
    **dict.fromkeys(JOB_QUEUES, _QUEUE_KEYS),
}
_WHY_NO_OTHERS = {
    "threads": "it computes in this process, with one thread a core",
    "local": "it starts its workers on this machine",
    "scheduler": "its workers are started elsewhere",
    "gateway": "the gateway makes the keys and sizes the workers, by the options in extra",
    **dict.fromkeys(JOB_QUEUES, "it starts its own scheduler, with TLS keys made for the run"),
}


class ClusterOptions(Options):
    """Where the work is done."""

    kind: Kind = "threads"
    """The kind of cluster; if left out, an address implies "scheduler" and workers imply "local"."""
    workers: Annotated[int, Field(ge=1, le=100_000)] | None = None
    """How many workers, or for a cluster that adapts, the most."""
    memory: str | None = None
    """The memory of each worker, such as "4GB"."""
    address: str | None = None
    """The address of a running scheduler or of a gateway."""
    tls_ca: File | None = None
    """The certificate of the authority that signed a tls:// scheduler's."""
    tls_cert: File | None = None
    """This client's certificate, for a tls:// scheduler."""
    tls_key: File | None = None
    """This client's private key, for a tls:// scheduler."""
    cores: Annotated[int, Field(ge=1, le=10_000)] = 1
    """The cores, and so the workers, in each job."""
    queue: str | None = None
    """The queue or partition that takes the jobs."""
    account: str | None = None
    """The account or project that the jobs are charged to."""
    walltime: str = "04:00:00"
    """The time limit of each job."""
    interface: str | None = None
    """The network interface on which the nodes reach this machine, such as "ib0"."""
    extra: dict[str, object] = Field(default={})
    """Further arguments for the cluster's own constructor, in dask-jobqueue or Dask Gateway."""

    @model_validator(mode="before")
    @classmethod
    def _with_kind(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        if "kind" in given:
            check_choice("kind", given["kind"], get_args(Kind))
        elif given.get("address"):
            return given | {"kind": "scheduler"}
        elif given.get("workers"):
            return given | {"kind": "local"}
        return given

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.kind == "scheduler" and not self.address:
            raise InputError("A cluster of kind 'scheduler' needs its address, such as tls://head:8786.")
        if self.kind == "local" and (self.workers or 0) > MOST_LOCAL_WORKERS:
            raise InputError(
                f"workers must be at most {MOST_LOCAL_WORKERS} on one machine; got {self.workers}. "
                "Give fewer, or choose another kind of cluster."
            )
        if len({self.tls_ca is None, self.tls_cert is None, self.tls_key is None}) > 1:
            raise InputError("TLS needs all of tls_ca, tls_cert and tls_key.")
        if self.memory is not None and not re.fullmatch(r"(?i)\d+(\.\d+)? ?[MGT]i?B", self.memory):
            raise InputError(f"memory must be a size such as '4GB'; got {self.memory!r}.")
        for name in ("queue", "account", "walltime", "interface"):  # These go into a job script.
            if not re.fullmatch(r"\w[\w.,:@+-]*", getattr(self, name) or "unset", re.ASCII):
                raise InputError(
                    f"{name} may hold only letters, digits and . , : @ + - _; got {getattr(self, name)!r}."
                )
        return self

    def overruled(self, workers: int | None, scheduler: str | None) -> "ClusterOptions":
        """The cluster that ``--workers`` or ``--scheduler`` asks for, with those settings that apply to it."""
        if workers and scheduler:
            warn("--scheduler has no effect beside --workers, which starts local workers. Give one of them.")
        if workers:
            check_count("workers", workers)
            return ClusterOptions(workers=workers, memory=self.memory)
        if scheduler:
            return ClusterOptions(
                address=scheduler, tls_ca=self.tls_ca, tls_cert=self.tls_cert, tls_key=self.tls_key
            )
        return self

    def changed_keys(self) -> list[str]:
        """Those that differ from their defaults, apart from the kind."""
        known = declared(ClusterOptions)
        return [key for key, value in values_of(self) if key != "kind" and value != known[key].field.default]

    def warn_of_unused(self) -> None:
        if unused := [key for key in self.changed_keys() if key not in _KEYS_USED[self.kind]]:
            warn(
                f"A cluster of kind {self.kind!r} does not use {listing(unused)}: {_WHY_NO_OTHERS[self.kind]}. "
                "Leave that out, or choose another kind."
            )
