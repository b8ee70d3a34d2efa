"""The quality of each of one patient's recordings."""

from collections.abc import Mapping

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

import ecogscale as es
from ecogscale.quality.options import Options

ROWS = {"channel": "", "span": "span_", "marked": "trace_"}  # dimensions, and what their variables begin with


def summarise(patient: es.Cohort, options: Options) -> Delayed:
    [label], parts, notes = patient.patients, {}, []
    for session in patient.sessions["session"]:
        try:
            parts[session] = es.preprocess.channel_quality(patient, label, session, period=options.period)
        except es.LeftOut as reason:
            notes.append(str(reason))
    if not parts:
        raise es.LeftOut(" ".join(notes))
    return dask.delayed(_together)(parts, notes)


def _together(sessions: Mapping[str, xr.Dataset], notes: list[str]) -> xr.Dataset:
    notes = notes + [
        f"session {label}: {note}" for label, own in sessions.items() for note in own.attrs["notes"]
    ]
    parts = {
        label: own.drop_vars("channel").assign(
            name=own["channel"].variable.to_base_variable(),
            seconds=("channel", np.full(own.sizes["channel"], own.attrs["seconds"])),
        )
        for label, own in sessions.items()
    }
    return end_to_end(parts, "session").assign_attrs(notes=notes)


def end_to_end(parts: Mapping[str, xr.Dataset], owner: str) -> xr.Dataset:
    """Along each dimension of `ROWS`, which gains a variable that says whose each row is."""
    first = next(iter(parts.values()))
    variables = {
        name: xr.Variable(
            own.dims, np.concatenate([part.variables[name] for part in parts.values()]), own.attrs
        )
        for name, own in first.data_vars.items()
    }
    for dim, prefix in ROWS.items():
        labels = np.repeat(np.array(list(parts), object), [part.sizes[dim] for part in parts.values()])
        variables[f"{prefix}{owner}"] = xr.Variable(dim, labels)
    return xr.Dataset(variables, {"freq": first["freq"].variable})
