"""Tests between patients, and against a norm, on patients' real spectra at rest."""

from functools import cache, partial

import numpy as np
import xarray as xr

import ecogscale as es
from benchmarks.calibration import resting
from benchmarks.calibration.checks import Check, Scenario, Tables
from benchmarks.rest import of_patients
from ecogscale.rest.norms import scored
from ecogscale.rest.outputs import deviations

_TESTED = 5  # patients outside each norm


@cache
def _rest() -> xr.Dataset:
    return es.rest.analyse(es.Cohort(resting.recordings()))


def _between(count: int, rng: np.random.Generator, planted: bool) -> Tables:
    """Hospitals differ in their patients' ages, and in their values' level and spread."""
    values = np.log(_rest()["patient_power"].isel(patient=rng.permutation(_rest().sizes["patient"])[:count]))
    values = (values - values.mean("patient")) / values.std(["patient", "region"])
    hospital = xr.DataArray(rng.integers(3, size=values.sizes["patient"]), dims="patient")
    age = hospital + rng.gamma(4, 1 / 2, len(hospital))
    is_planted = (values["band"] == "alpha") & (
        values["region"] == values.count("patient").sum("band").idxmax()
    )
    values = values * (1 + hospital / 2) + hospital + 1.5 * planted * is_planted * age
    traits = {"age": age, "hospital": ("patient", np.array(list("ABC"))[hospital])}
    seed = int(rng.integers(1 << 31))
    result = es.stats.patient_test(
        values.assign_coords(traits), "age", covariates=["hospital"], n_permutations=199, seed=seed
    )
    return {"patient_test": es.to_table(result.assign(is_planted=is_planted))}


def _against_norm(rng: np.random.Generator, planted: bool) -> Tables:
    """One channel of each tested patient counts, so that every patient weighs the same."""
    patients = rng.permutation(_rest()["patient"].values)
    norm, tested = of_patients(_rest(), patients[_TESTED:]), of_patients(_rest(), patients[:_TESTED])
    tested["channel_spectrum"] = tested["channel_spectrum"] * xr.where(planted & (tested["freq"] < 4), 10, 1)
    table = deviations(tested.assign(scored(norm, tested, norm.attrs["bands"])[0]))
    return {"deviation": table.groupby("patient").sample(random_state=rng)}


_BETWEEN = [Check("patient_test", planted="is_planted"), Check("patient_test", "p_fwe", (), "is_planted")]
SCENARIOS = [
    Scenario(
        "All the patients, whose age is confounded with their hospital",
        partial(_between, 1000),
        _BETWEEN,
        300,
    ),
    Scenario("Thirty of them", partial(_between, 30), _BETWEEN, 300),
    Scenario(
        "Channels against a norm, with ten times the delta as the effect",
        _against_norm,
        [Check("deviation")],
        120,
    ),
]
SAME_AS_TABLES = {("result.zarr", "p")}
