"""Every test that a study of networks reports, with labels that are drawn at random."""

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.calibration import resting
from benchmarks.calibration.checks import Check, Scenario, Tables, named
from benchmarks.calibration.networks import task
from benchmarks.calibration.networks.task import (
    AT_EDGES,
    AT_REGIONS,
    DISSERTATION,
    IN_BURST,
    IN_GAMMA,
    IN_THETA,
)
from benchmarks.calibration.written import written_tables
from ecogscale import networks
from ecogscale.networks.analysis import analysis
from ecogscale.networks.context import CHANNELS, POWER, SYNCHRONY
from ecogscale.store.cohort import Cohort
from ecogscale.store.session import Session
from ecogscale.tables import to_table

_PATIENTS, _FEW_PATIENTS = 6, 3
_LOUDER = 3.0
_STUDY, _BAND = (), ("band",)


def _sessions(rng: np.random.Generator, count: int, planted: bool) -> list[Session]:
    sessions = [task.with_words(rng, session) for session in task.patients(rng, count)]
    return [task.with_effect(rng, session) for session in sessions] if planted else sessions


def _whole_study(rng: np.random.Generator, planted: bool) -> Tables:
    return written_tables(
        analysis, Cohort(_sessions(rng, _PATIENTS, planted)), analysis.options(**task.SMALL)
    )


_EDGE, _HUB = f"{IN_THETA} and {AT_EDGES}", f"{IN_THETA} and {AT_REGIONS}"
_RISE, _POWER = "sign == 'synchronous'", f"{IN_GAMMA} and {AT_REGIONS}"
_EVERY_TABLE = [
    Check("contrast.zarr", planted=f"freq < 8 and {AT_EDGES}"),
    Check("edges", planted=_EDGE),
    Check("edges", "q", _BAND, _EDGE),
    Check("edges_across_patients", planted=_EDGE),
    Check("edges_across_patients", "q", _BAND, _EDGE),
    Check("edge_counts", planted=f"{IN_THETA} and {_RISE}"),
    Check("components", "p", _BAND, IN_THETA, n_families=2),
    Check("synchrony", planted=f"{IN_THETA} and {_RISE}"),
    *(
        check
        for table in ("hubs", "ipsilateral_hubs")
        for check in (
            Check(table, planted=f"{_HUB} and {_RISE}"),
            Check(table, "q", ("band", "sign"), f"{_HUB} and {_RISE}"),
        )
    ),
    Check("hubs_across_patients", planted=_HUB),
    Check("hemispheres", planted=f"{IN_THETA} and side != 'right'"),
    Check("time_courses", planted=f"{_HUB} and {_RISE}"),
    Check("time_frequency", planted=f"freq < 8 and {_RISE}"),
    Check("brain_wide", planted="freq < 8"),
    Check("frequency_by_sign"),
    Check("power.zarr", planted=f"freq > 60 and {AT_REGIONS} and {IN_BURST}"),
    *(
        check
        for table in ("power", "core_network", "power_across_patients")
        for check in (Check(table, planted=_POWER), Check(table, "q", _BAND, _POWER))
    ),
    Check("channel_power.zarr", planted=f"{IN_GAMMA} and channel_{AT_REGIONS} and {IN_BURST}"),
    Check("channel_power.zarr", "q", ("channel", "band"), f"{IN_GAMMA} and channel_{AT_REGIONS}"),
    Check("channel_counts", planted=f"{IN_GAMMA} and sign == 'rise' and {IN_BURST}"),
    Check("power_time_courses", planted=f"{_POWER} and {IN_BURST}"),
    Check("power_maps", planted=f"freq > 60 and {AT_REGIONS} and {IN_BURST}"),
    Check("regional_power_synchrony", planted=AT_REGIONS),
    Check("regional_power_synchrony", "q", _STUDY, AT_REGIONS),
    Check("power_synchrony", planted="synchrony_band == 'high_gamma' and regions == 'all'"),
]
# The column p_study is the findings' p_fwe, which is also calibrated without regard to caveats.
SAME_AS_TABLES = {(table, "p_study") for table in ("edges", "synchrony", "hubs", "power")}

_WEAK = 0.4  # of the usual effect
_EFFECTS = {
    "weak": {"size": _WEAK},
    "one edge": {"regions": 2},
    "one weak edge": {"size": _WEAK, "regions": 2},
}
_ANY = "with or without a caveat"


def _family_wise(rng: np.random.Generator, planted: bool) -> Tables:
    """Only the tables that users conclude from, each in one band or region, so that there can be hundreds."""
    bare = _sessions(rng, _PATIENTS, False)
    sessions = [task.with_effect(rng, session) for session in bare] if planted else bare
    result, power, channels = task.contrasts(sessions, [SYNCHRONY, POWER, CHANNELS], **task.SMALL)
    findings, edge = networks.findings(result, power), task.COUPLED[:2]
    tables = task.finding_tables(findings) | {named("findings", _ANY): findings}
    for name, effect in _EFFECTS.items():
        if planted:
            changed = [task.with_effect(rng, session, **effect) for session in bare]
            findings = networks.findings(*task.contrasts(changed, **task.SMALL))
        tables[named("findings", name)] = findings
    tests = {
        "edges": networks.adjacency(result, "theta"),
        "hubs": networks.hubs(result, "theta"),
        "ipsilateral_hubs": networks.hubs(result, "theta", ipsilateral=True),
        "hubs_across_patients": networks.hubs_across_patients(result, "theta"),
        "time_frequency": networks.time_frequency_map(result),
        "brain_wide": networks.brain_wide_map(result),
        "edge_map": networks.edge_map(result, *edge),
        "edge_time_course": networks.edge_time_course(result, *edge, "theta"),
        "power": networks.adjacency(power, "high_gamma"),
        "core_network": networks.core_network(power, "high_gamma"),
        "power_maps": networks.power_map(power, edge[0]),
        "power_time_courses": networks.power_time_course(power, edge[0], "high_gamma"),
        "channel_counts": networks.channel_counts(channels),
    }
    return tables | {name: test[["p", "p_fwe"]].to_dataframe().reset_index() for name, test in tests.items()}


_FAMILY_WISE = [
    *task.FINDINGS,
    Check("findings", "p_fwe", _STUDY, task.AS_PLANTED, _ANY, with_caveats=True),
    *(Check("findings", "p_fwe", _STUDY, task.AS_PLANTED, name) for name in _EFFECTS),
    Check("edges", "p_fwe", _STUDY, AT_EDGES),
    *(
        Check(table, "p_fwe", _STUDY, AT_REGIONS)
        for table in ("hubs", "ipsilateral_hubs", "hubs_across_patients", "power", "core_network")
    ),
    *(
        Check(table, "p_fwe", _STUDY)
        for table in ("time_frequency", "brain_wide", "power_maps", "power_time_courses", "channel_counts")
    ),
    *(
        Check(table, *test)
        for table in ("edge_map", "edge_time_course")
        for test in (["p"], ["p_fwe", _STUDY])
    ),
]


def _louder(session: Session) -> Session:
    """Three regions are louder in recalled words, which leaves their gamma's phase as it was."""
    values = resting.samples(session)
    beyond = task.TRIAL[0] - 0.15, task.TRIAL[1] + 0.15
    values[task.coupled_rows(session)] *= 1 + (_LOUDER - 1) * resting.during(
        session, task.times(session), beyond
    )
    return resting.with_samples(session, values)


def _coupling_tables(result: xr.Dataset, power: xr.Dataset) -> dict[str, pd.DataFrame]:
    tables = {"core_against_outside": to_table(networks.compare_core(result, power))}
    for variant, regional, whole in (("", "shuffles", "shuffles"), (DISSERTATION, "pearson", "shift")):
        by_region = networks.regional_power_synchrony(result, power, null=regional)
        tables[named("regional_power_synchrony", variant)] = to_table(by_region)
        overall = networks.power_synchrony(result, power, null=whole)
        tables[named("power_synchrony", variant)] = to_table(overall[["p"]])
    return tables


def _power_alone(rng: np.random.Generator, planted: bool) -> Tables:
    cohort = Cohort([_louder(session) for session in _sessions(rng, _FEW_PATIENTS, planted)])
    options = task.OPTIONS | {"freqs": (65.0, 70.0, 75.0, 80.0)}
    result, power = networks.contrast(cohort, **options), networks.power_contrast(cohort, **options)
    return _coupling_tables(result.compute(), power.compute())


_POWER_ALONE = [
    Check("core_against_outside"),
    Check("power_synchrony"),
    Check("power_synchrony", variant=DISSERTATION, counted=False),
    Check("regional_power_synchrony", planted=AT_REGIONS),
    Check("regional_power_synchrony", planted=AT_REGIONS, variant=DISSERTATION, counted=False),
]


def _subnetwork(rng: np.random.Generator, planted: bool) -> Tables:
    """The channels are chosen by the labels that their synchrony is then tested on."""
    cohort = Cohort([_louder(session) for session in _sessions(rng, 2, planted)])
    chosen = networks.oscillatory_channels(networks.oscillatory_contrast(cohort, **task.OSCILLATIONS))
    options = task.OPTIONS | {"freqs": (65.0, 80.0), "min_patients": 1}
    result = networks.contrast(cohort, channels=chosen, **options).compute()
    return {
        "subnetwork": to_table(networks.time_frequency_map(result)),
        "subnetwork_edge_counts": to_table(networks.edge_counts(result)),
        "subnetwork.zarr": to_table(result[["p"]]),
    }


_SUBNETWORK = [
    Check("subnetwork.zarr", planted=f"{AT_EDGES} and {IN_BURST}"),
    Check("subnetwork", planted=f"{_RISE} and {IN_BURST}"),
    Check("subnetwork", "p_fwe", _STUDY),
    Check("subnetwork_edge_counts", planted=_RISE),
]


def _phase_lags(rng: np.random.Generator, planted: bool) -> Tables:
    """Rayleigh's test asks whether there is any synchrony, so the channels are first shifted apart."""
    lags = []
    for session in _sessions(rng, _FEW_PATIENTS, False):
        session = resting.shifted_apart(rng, session)
        cohort = Cohort([task.with_effect(rng, session) if planted else session])
        pair = session.channels["name"][task.coupled_rows(session)[:2]]
        found = networks.phase_lags(cohort, session.patient, *pair, freq=6, tmin=0, tmax=task.TRIAL[1])
        lags.append(to_table(found[["p"]]))
    return {"phase_lags": pd.concat(lags, ignore_index=True)}


FAMILY_WISE = Scenario("Findings, and each family-wise test", _family_wise, _FAMILY_WISE, 300)
WHOLE_STUDY = Scenario("The other tests of a whole study", _whole_study, _EVERY_TABLE, 30)
SCENARIOS = [
    FAMILY_WISE,
    WHOLE_STUDY,
    Scenario("Power differs, and synchrony does not", _power_alone, _POWER_ALONE, 30),
    Scenario("The subnetwork of channels whose oscillations differ", _subnetwork, _SUBNETWORK, 100),
    Scenario("The phase lags of a pair", _phase_lags, [Check("phase_lags", planted="kind")], 100),
]
