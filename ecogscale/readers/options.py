"""The options of ingesting."""

import os
from typing import Annotated, Literal, NoReturn

import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field

from ecogscale.options.declaration import Option, Options
from ecogscale.options.kinds import File, Hertz, Place, Several
from ecogscale.readers.channels.units import volts_per
from ecogscale.readers.timing.clocks import Clock

LengthUnit = Literal["mm", "cm", "m"]
Reference = Literal["referential", "average", "bipolar"]
Montage = Literal["referential", "bipolar"]


def _voltage(unit: str) -> str:
    if volts_per(unit) is None:
        raise ValueError(f"it must be one of 'V', 'mV', 'uV' and 'nV'; got {unit!r}")
    return unit


def _as_matrix(affine: object) -> object:
    return affine if affine is None or isinstance(affine, str | os.PathLike) else np.asarray(affine, float)


class _Absent:
    """Hides an inherited attribute."""

    def __get__(self, instance: object, owner: type) -> NoReturn:
        raise AttributeError


class _WithoutCopyMethod(Options):
    """pydantic's deprecated method would take the place of the option `copy`."""

    model_config = ConfigDict(ignored_types=(_Absent,))
    copy = _Absent()


class _Choice(_WithoutCopyMethod):
    heading = "What to read"

    patient: Annotated[str | None, Option(flag="")] = None
    """Whose the one recording is."""
    patients: Annotated[Several[str] | None, Option(flag="--patient")] = None
    """Of a BIDS data set, the patients to read. One label can also say whose one recording is."""
    task: Several[str] | None = None
    """The one recording's task; of a BIDS data set, the tasks to read."""
    session: str = "1"
    """The one recording's session."""
    electrodes: Place | None = None
    """The one recording's table of name, x, y and z."""
    events: Place | None = None
    """The one recording's table of onset and trial_type."""
    participants: Place | None = None
    """A table of the patients' traits, with a row for each. By default it is a BIDS data set's participants.tsv."""
    series: str | None = None
    """Which of a file's signals to read: a MATLAB variable, an NWB series, a TDT store, or a rate in hertz."""
    prefer: Montage = "referential"
    """Which copy to read of a recording that comes in two montages."""
    trigger: Several[str] | None = None
    """Channels whose codes or pulses are added to the events."""
    keep_bad_spans: bool = False
    """Keep the signal of spans that are marked bad or as artefact, which otherwise become gaps."""
    anonymous: bool = False
    """Read a public bucket without credentials."""
    copy: bool = True  # type: ignore[assignment]
    """Copy the samples into the cohort. Otherwise it reads them from the source, which must stay as it is."""


class IngestOptions(_Choice):
    heading = "Where the files are wrong or silent"

    space: str | None = None
    """The electrode table's space, which is MNI152 unless there is an affine; of a BIDS data set, the table to read."""
    affine: Annotated[File | np.ndarray | None, BeforeValidator(_as_matrix)] = None
    """A 4 × 4 matrix from one patient's native millimetres to MNI152."""
    coordinate_units: LengthUnit | None = None
    """The true unit of the positions."""
    units: Annotated[str, AfterValidator(_voltage)] | None = None
    """The true unit of the signal: V, mV, uV or nV."""
    sfreq: Hertz | None = None
    """The sampling rate of MATLAB's or NumPy's arrays."""
    reference: Reference | None = None
    """The true montage."""
    encoding: str | None = None
    """The code page of tables that are not Unicode."""
    clock: Clock | None = None
    """The column of the event table that gives the true times."""
    epoch_length: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    """The seconds in each epoch of a recording that holds epochs end to end; 0 if it is continuous."""
