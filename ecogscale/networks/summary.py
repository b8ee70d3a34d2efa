"""A patient's summary: their observed and shuffled contrasts, computed in one pass or else as they are taken."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ecogscale.anatomy.options import regions_of
from ecogscale.anatomy.regions import Regions
from ecogscale.framework.lazy import sliced
from ecogscale.networks.measures.contrasts import PatientContrast
from ecogscale.networks.nulls.blocks import LEADING, summary_blocks
from ecogscale.networks.one_pass import DIMS, summary_in_one_pass
from ecogscale.networks.options import Options
from ecogscale.networks.planning.plans import plan_of, with_enough_contacts
from ecogscale.networks.preparing import OnePass
from ecogscale.schema import XYZ
from ecogscale.store.cohort import Cohort
from ecogscale.tasks import task


def summarise(patient: Cohort, options: Options) -> xr.Dataset | Delayed:
    """The contrast of each unit, which is a pair of regions or for power one region, and the channels behind it."""
    regions = regions_of(options.regions) or Regions()
    plan = with_enough_contacts(plan_of(patient, options, regions, options.channels), options.min_contacts)
    if plan.left_out:
        return xr.Dataset(attrs=plan.attrs)
    # The plan has taken what it needs from these, and an atlas must not travel to the workers.
    contrast = PatientContrast(plan, options.model_copy(update={"regions": Regions(), "channels": None}))
    if not (units := contrast.units()):
        return xr.Dataset(attrs=replace(plan, left_out="No pair of channels joins two regions.").attrs)
    if options.averaging == "sample" and len({session.sfreq for session in plan.sessions}) > 1:
        reason = "Its sessions differ in rate, so they cannot be compared sample by sample."
        return xr.Dataset(attrs=replace(plan, left_out=reason).attrs)
    variables = {
        "region": xr.Variable("channel", plan.channels["region"].to_numpy(dtype=object)),
        "side": xr.Variable("channel", plan.channels["side"].to_numpy(dtype=object)),
        "xyz": xr.Variable(("channel", "axis"), plan.channels[XYZ].to_numpy()),
    }
    described = xr.Dataset(variables, attrs=plan.attrs | {"regions": repr(regions)})
    if isinstance(contrast.options, OnePass):
        return task("contrast", partial(summary_in_one_pass, plan, contrast.options, described))
    freqs, windows, shuffles = summary_blocks(options, len(units))
    blocks = freqs, windows, (len(units),), (LEADING + shuffles[0], *shuffles[1:])
    ends = xr.Variable(("unit", "end"), np.array(units, dtype=object))
    return described.assign(contrast=sliced(DIMS, contrast.block, blocks, np.float32), ends=ends)
