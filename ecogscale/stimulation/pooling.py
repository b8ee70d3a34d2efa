"""Every patient's sites in one Dataset."""

from collections.abc import Sequence
from dataclasses import asdict

import xarray as xr

import ecogscale as es
from ecogscale.stimulation.context import Networks
from ecogscale.stimulation.options import Options

LEFT_OUT_SITES = "left_out_sites"


def pool(summaries: es.PatientSummaries, options: Options, context: Networks) -> xr.Dataset:
    parts = list(summaries.values())
    refused = {
        f"{patient}/{site}": why
        for patient, summary in sorted({**summaries, **summaries.set_aside}.items())
        for site, why in summary.attrs.get(LEFT_OUT_SITES, {}).items()
    }
    return join(parts).assign_attrs(
        {LEFT_OUT_SITES: refused},
        bands=dict(options.power_bands),
        networks=context.names,
        baseline=asdict(options.baseline),
        connectome=parts[0].attrs["connectome"],
    )


def join(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Results one after another along each of site, channel and setting."""
    ragged = {"site", "channel", "setting"}
    return xr.merge(
        [xr.concat([part.drop_dims(ragged - {dim}) for part in parts], dim) for dim in sorted(ragged)],
        compat="override",
        join="exact",
        combine_attrs="drop",
    )
