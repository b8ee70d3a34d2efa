"""A patient's summaries: their observed and shuffled contrasts, from one reading and one set of wavelets."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ecogscale.networks.context import CHANNELS, OSCILLATIONS, SUBNETWORK, Study
from ecogscale.networks.measures import channels, oscillations
from ecogscale.networks.measures.contrasts import PatientContrast
from ecogscale.networks.measures.evoked import EvokedWaves
from ecogscale.networks.measures.log_power import LogPower
from ecogscale.networks.measures.measure import Measure
from ecogscale.networks.nulls.blocks import LEADING, summary_blocks
from ecogscale.networks.options import Options
from ecogscale.networks.planning.plans import Plan, plan_of, with_enough_contacts
from ecogscale.schema import LEFT_OUT, XYZ
from ecogscale.store.cohort import Cohort
from ecogscale.store.sliced import opened_in_parts, sliced
from ecogscale.tasks import task

# Frequency and window come first, so that the pool can read a few of them without the rest.
_DIMS = ("freq", "window", "unit", "labelling")
_Summaries = Iterator[tuple[str, xr.Dataset | Delayed]]


def summarise(
    patient: Cohort, options: Options, context: Study, parts: Sequence[str]
) -> _Summaries | Callable[[], _Summaries]:
    """The work of a task, or else lazy summaries."""
    measures = {part: context.measures[part] for part in parts if part not in (OSCILLATIONS, SUBNETWORK)}
    groups = _by_trials(patient, options, context, measures)
    further = list(_of_oscillations(patient, options, context)) if len(measures) < len(parts) else []
    if context.is_one_pass:
        return partial(_in_one_pass, groups, context.channel_alpha, context.keeps_summaries, further)
    return _lazily(groups, context.channel_alpha, further)


_Group = tuple[Plan, dict[str, Measure]]  # the parts that have the same trials


def _by_trials(
    patient: Cohort, options: Options, context: Study, measures: Mapping[str, Measure]
) -> list[_Group]:
    only, groups = context.channels_of(patient.patients[0]), list[_Group]()
    plans = {
        freqs: with_enough_contacts(
            plan_of(patient, options, freqs, context.regions, only), options.min_contacts
        )
        for freqs in set(map(context.trial_freqs, measures))
    }
    for part, measure in measures.items():
        plan = plans[context.trial_freqs(part)]
        if groups and (groups[-1][0].onsets, groups[-1][0].left_out) == (plan.onsets, plan.left_out):
            groups[-1][1][part] = measure
        else:
            groups.append((plan, {part: measure}))
    return groups


def _in_one_pass(
    groups: list[_Group], alpha: float, is_stored: bool, further: list[tuple[str, xr.Dataset | Delayed]]
) -> _Summaries:
    """Each block of a contrast is computed as it is stored, and synchrony's leave their wavelets' power behind."""
    for plan, measures in groups:
        held, logs = _held(plan, list(measures.values()))
        waves = EvokedWaves(held)
        for part, measure in measures.items():
            summary = (
                _tested(held, measure, alpha, logs)
                if part == CHANNELS
                else _contrast(held, measure, logs, waves)
            )
            yield part, summary if is_stored else summary.compute()
    yield from further


def _lazily(
    groups: list[_Group], alpha: float, further: list[tuple[str, xr.Dataset | Delayed]]
) -> _Summaries:
    for plan, measures in groups:
        waves = EvokedWaves(plan)
        for part, measure in measures.items():
            if part == CHANNELS:
                yield part, task("channels", partial(_tested_alone, plan, measure, alpha))
            else:
                yield part, _contrast(plan, measure, None, waves)
    yield from further


def _held(plan: Plan, measures: list[Measure]) -> tuple[Plan, LogPower | None]:
    if plan.left_out:
        return plan, None
    first, power = measures[0], [freq for measure in measures if measure.is_power for freq in measure.freqs]
    held = plan.holding(first.edges, min(measure.freqs[0] for measure in measures), first.n_cycles)
    return held, LogPower(held, power, len(first.centres)) if power else None


def _tested(plan: Plan, measure: Measure, alpha: float, logs: LogPower | None) -> xr.Dataset:
    return xr.Dataset(attrs=plan.attrs) if plan.left_out else channels.tested(plan, measure, alpha, logs)


def _tested_alone(plan: Plan, measure: Measure, alpha: float) -> xr.Dataset:
    held, logs = _held(plan, [measure])
    return _tested(held, measure, alpha, logs)


def _contrast(
    plan: Plan, measure: Measure, logs: LogPower | None, waves: EvokedWaves | None = None
) -> xr.Dataset:
    """That of each unit, which is a pair of regions or for power one region, and the channels behind it."""
    if plan.left_out:
        return xr.Dataset(attrs=plan.attrs)
    contrast = PatientContrast(plan, measure, logs)
    if not (units := contrast.units()):
        return xr.Dataset(attrs=replace(plan, left_out="No pair of channels joins two regions.").attrs)
    if measure.averaging == "sample" and len({session.sfreq for session in plan.sessions}) > 1:
        reason = "Its sessions differ in rate, so they cannot be compared sample by sample."
        return xr.Dataset(attrs=replace(plan, left_out=reason).attrs)
    freqs, windows, shuffles = summary_blocks(measure, len(units))
    labellings = LEADING + shuffles[0], *shuffles[1:]
    blocks, cell = (freqs, windows, (len(units),), labellings), (1, 1, len(units), labellings[0])
    variables = {
        "region": xr.Variable("channel", plan.channels["region"].to_numpy(dtype=object)),
        "side": xr.Variable("channel", plan.channels["side"].to_numpy(dtype=object)),
        "xyz": xr.Variable(("channel", "axis"), plan.channels[XYZ].to_numpy()),
        "ends": xr.Variable(("unit", "end"), np.array(units, dtype=object)),
    }
    lazy = {"contrast": sliced(_DIMS, contrast.block, blocks, np.float32, cell)}
    if waves and not any(session.evoked for session in plan.sessions):
        lazy["evoked"] = waves.variable(measure)
    return xr.Dataset(variables, attrs=plan.attrs).assign(lazy)


def _of_oscillations(patient: Cohort, options: Options, context: Study) -> _Summaries:
    """They have wavelets and channels of their own, and so a reading of their own."""
    detected, measure = oscillations.detected(patient, context.oscillations), context.measures[SUBNETWORK]
    plan = plan_of(patient, options, measure.freqs, context.regions)
    yield OSCILLATIONS, detected
    yield SUBNETWORK, task("subnetwork", partial(_subnetwork, plan, measure), detected)


def _subnetwork(plan: Plan, measure: Measure, detected: xr.Dataset) -> xr.Dataset:
    names = () if LEFT_OUT in detected.attrs else oscillations.rising_channels(detected)
    summary = _contrast(_held(plan.of_channels(names), [measure])[0], measure, None).compute()
    return opened_in_parts(summary, ["contrast"] if "contrast" in summary else [])
