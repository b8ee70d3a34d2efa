"""Whether a patient's files allow an analysis, as far as their headers and tables tell."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Readiness:
    """What an analysis needs of one patient, which ``ecogscale ingest --dry-run`` prints.

    Parameters
    ----------
    missing : list of str
        What the files lack.
    options : list of str
        What the command will have to be told.
    """

    missing: Sequence[str] = ()
    options: Sequence[str] = ()
