"""Asking a queue which of this user's jobs may still run."""

import getpass
import re
import subprocess

_ANSWER_SECONDS = 20.0
_SGE_STATE_COLUMN, _PBS_STATE_COLUMN = 4, -2
_PBS_ENDED = ("C", "F")


def live_jobs(kind: str) -> dict[str, str] | None:
    """The state of each job that waits or runs, by its number; None if the queue does not say."""
    try:
        user = getpass.getuser()
        command = ["qstat", "-u", user]
        if kind == "slurm":
            command = ["squeue", "--noheader", "--all", "--format=%i %T (%r)", f"--user={user}"]
        answer = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            check=True,
            timeout=_ANSWER_SECONDS,
        )
    except (OSError, KeyError, subprocess.SubprocessError):
        return None
    rows = [(re.match(r"\s*(\d+)", line), line.split()) for line in answer.stdout.splitlines()]
    return {
        number[1]: _state(kind, columns)
        for number, columns in rows
        if number and not _has_ended(kind, columns)
    }


def _state(kind: str, columns: list[str]) -> str:
    if kind == "slurm" or len(columns) <= _SGE_STATE_COLUMN:
        return " ".join(columns[1:])
    return columns[_SGE_STATE_COLUMN if kind == "sge" else _PBS_STATE_COLUMN]


def _has_ended(kind: str, columns: list[str]) -> bool:
    if kind == "slurm" or len(columns) <= _SGE_STATE_COLUMN:
        return False
    if kind == "sge":
        return columns[_SGE_STATE_COLUMN].startswith("E")  # A job that could not start stays listed, as Eqw.
    return columns[_PBS_STATE_COLUMN] in _PBS_ENDED
