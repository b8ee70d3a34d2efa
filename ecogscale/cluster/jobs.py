"""One job of a queue. dask-jobqueue writes paths into scripts unquoted, and only logs a refusal."""

import copy
import os
import re
import shlex
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import dask
from distributed.core import Status

from ecogscale.schema import Attrs

# dask-jobqueue's classes of job, and so ours, are chosen while the program runs.
QueuedJob: TypeAlias = Any

_TLS_FILES = ("tls_ca_file", "tls_worker_cert", "tls_worker_key")
_VARIABLE = re.compile(r"(\$[A-Za-z_]\w*|\$\{[A-Za-z_]\w*(?::-[\w/.]*)?\})")


def job_class(base: type[QueuedJob], folder: Path) -> type:
    """A kind of job that leaves its exit status in `folder`, and keeps why it is `over`, if it is."""

    class Job(base):
        def __init__(
            self, scheduler: str, name: str, job_script_prologue: list[str], **options: object
        ) -> None:
            self.status_file = folder / f"{uuid.uuid4().hex}.status"
            self.over: str | None = None
            self.over_since = 0.0
            self.times_unlisted = 0
            prologue = [
                f"ecogscale_status={shlex.quote(str(self.status_file))}",
                """trap 'echo $? 2>/dev/null >"$ecogscale_status"' EXIT""",
                *job_script_prologue,
            ]
            super().__init__(
                scheduler, name=name, job_script_prologue=prologue, **_with_quoted_paths(options)
            )
            if self.log_directory is not None:
                self.job_header: str = _with_quoted_logs(
                    self.job_header, str(self.log_directory), base.config_name
                )

        async def start(self) -> None:
            try:
                await super().start()
            except (OSError, RuntimeError, ValueError) as error:
                self.over = _refusal(self.submit_command, error)
                self.status = Status.running  # Dask insists on it, and would not close the cluster otherwise.

        async def close(self) -> None:
            with suppress(OSError):  # No command to cancel with; the worker ends when its scheduler does.
                await super().close()
            self.status = Status.closed

    return Job


def _refusal(command: str, error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        return f"{command} is not on the PATH. Run this where jobs can be submitted, or change kind in [cluster]."
    if isinstance(error, OSError):
        return f"{command} cannot be run ({error}). Run this where jobs can be submitted."
    if isinstance(error, ValueError):
        reply = str(error).partition("output is:\n")[2]
        return f"{command} gave no job number: {reply.strip() or error}\nCheck kind in [cluster]."
    output = str(error).partition("stdout:\n")[2].replace("stderr:\n", "", 1).strip()
    return (
        f"{command} refused a job: {output or str(error).strip()}\n"
        "Check queue, account, walltime, cores, memory and extra in [cluster]."
    )


def _with_quoted_paths(options: Attrs) -> Attrs:
    def setting(name: str) -> object:
        return options.get(name) or dask.config.get(f"jobqueue.{options['config_name']}.{name}", None)

    security = copy.copy(options["security"])
    for name in _TLS_FILES:
        setattr(security, name, shlex.quote(getattr(security, name)))
    python = str(setting("python") or sys.executable)
    # Anything else is a command, such as "apptainer exec lab.sif python".
    if python == sys.executable or os.path.exists(python):
        python = shlex.quote(python)
    quoted = {"security": security, "python": python}
    if scratch := setting("local_directory"):
        quoted["local_directory"] = _node_path(str(scratch))
    return options | quoted


def _node_path(path: str) -> str:
    """A path as one word of the shell, in which the node still fills in ~ and variables such as $TMPDIR."""
    if os.path.exists(path):
        return shlex.quote(path)
    parts = _VARIABLE.split(re.sub(r"^~(?=/|$)", "${HOME}", path))
    return "".join(f'"{part}"' if _VARIABLE.fullmatch(part) else shlex.quote(part) for part in parts if part)


def _with_quoted_logs(header: str, folder: str, kind: str) -> str:
    if "\n" in folder:
        raise ValueError(f"log_directory holds a line break: {folder!r}")
    literal = folder.replace("%", "%%") if kind == "slurm" else folder  # SLURM fills in %J and the like.
    directive = re.compile(rf"^(#\S+ -[eo] ){re.escape(folder)}(/.*)$", re.MULTILINE)
    return directive.sub(lambda line: line[1] + shlex.quote(literal + line[2]), header)
