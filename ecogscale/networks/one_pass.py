"""A patient's synchrony, power and channels from one reading of their recordings and one set of wavelets."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from ecogscale.framework.lazy import opened_in_parts
from ecogscale.networks.measures import channels
from ecogscale.networks.measures.contrasts import PatientContrast
from ecogscale.networks.measures.log_power import LogPower
from ecogscale.networks.nulls.blocks import LEADING
from ecogscale.networks.nulls.two_stages import cell_blocks
from ecogscale.networks.options import Options
from ecogscale.networks.planning.plans import Plan
from ecogscale.networks.pooling import pool
from ecogscale.networks.power import of_power
from ecogscale.networks.preparing import OnePass
from ecogscale.options.declaration import recorded
from ecogscale.schema import to_samples
from ecogscale.spectral.wavelets import Morlet, check_below_nyquist
from ecogscale.store.results import PART

# Frequency and window come first, so that the pool can read a few of them without the rest.
DIMS = ("freq", "window", "unit", "labelling")
_HELD_BYTES = 1 << 29  # of a patient's trials. More are read again for every few frequencies.
_POWER, _CHANNELS = "power_", "tested_"  # begin the names of those parts of a summary


def _holding(plan: Plan, options: OnePass) -> Plan:
    spans, size = [], 0
    for session in plan.sessions:
        check_below_nyquist([*options.freqs, *options.power_at], session.sfreq, f"patient {plan.patient}")
        cuts, reach = (
            to_samples(options.edges, session.sfreq),
            Morlet(options.freqs[0], options.n_cycles, session.sfreq).reach,
        )
        spans.append((cuts[0] - reach, cuts[-1] + reach))
        size += 4 * len(session.rows) * len(session.onsets) * (cuts[-1] - cuts[0] + 2 * reach)
    if size > _HELD_BYTES:
        return plan
    return replace(
        plan, sessions=tuple(s.holding(*span) for s, span in zip(plan.sessions, spans, strict=True))
    )


def _whole(contrast: PatientContrast) -> xr.Dataset:
    options = contrast.options
    freqs, windows = slice(0, len(options.freq_sets)), slice(0, len(options.centres))
    values = contrast.block(freqs, windows, slice(None), slice(0, LEADING + options.n_permutations))
    part = *(sizes[0] for sizes in cell_blocks(options)), *values.shape[2:]
    return xr.Dataset(
        {
            "contrast": (DIMS, values, {}, {PART: part}),
            "ends": (("unit", "end"), np.array(contrast.units(), object)),
        }
    )


def _prefixed(part: xr.Dataset, prefix: str) -> xr.Dataset:
    return part.rename({name: f"{prefix}{name}" for name in (*part.variables, *part.dims)})


def _part(summary: xr.Dataset, prefix: str) -> xr.Dataset:
    part = summary[[name for name in summary if str(name).startswith(prefix)]]
    return part.rename({name: str(name).removeprefix(prefix) for name in (*part.variables, *part.dims)})


def summary_in_one_pass(plan: Plan, options: OnePass, described: xr.Dataset) -> xr.Dataset:
    plan = _holding(plan, options)
    logs = LogPower(plan, list(options.power_at), len(options.centres)) if options.power_at else None
    summary = described.assign(_whole(PatientContrast(plan, options, logs)))
    if logs is None:
        return opened_in_parts(summary, ["contrast"])
    power = of_power(options, options.power_at)
    summary = summary.assign(_prefixed(_whole(PatientContrast(plan, power, logs)), _POWER))
    tested = channels.tested(
        plan, power.model_copy(update={"n_permutations": options.channel_shuffles}), logs
    )
    return opened_in_parts(summary.assign(_prefixed(tested, _CHANNELS)), ["contrast", f"{_POWER}contrast"])


def pool_power(power: Options, summaries: Mapping[str, xr.Dataset], _study: Options) -> xr.Dataset:
    own = {patient: s.drop_dims("unit").assign(_part(s, _POWER)) for patient, s in summaries.items()}
    result = pool(own, power)
    return result.assign_attrs(recorded(power, "summary", "pool") | result.attrs)


def pool_channels(power: Options, summaries: Mapping[str, xr.Dataset], _study: Options) -> xr.Dataset:
    own = channels.channel_options(power)
    result = channels.pool(
        {patient: _part(summary, _CHANNELS) for patient, summary in summaries.items()}, own
    )
    return result.assign_attrs(recorded(own, "summary", "pool") | result.attrs)
