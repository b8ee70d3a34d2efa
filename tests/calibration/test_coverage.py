"""Every p-value that a built-in analysis writes is in the calibration suite."""

from importlib.util import find_spec

import pandas as pd
import pytest

import ecogscale as es
from benchmarks.calibration.checks import is_p_value
from benchmarks.calibration.parts import covered
from ecogscale import catalogue
from ecogscale.framework.folders import fill_folder
from ecogscale.store.contents import strays
from ecogscale.store.folders import writing
from ecogscale.store.location import Location
from tests.evoked_network.test_evoked_network import add_patient

pytestmark = pytest.mark.slow


def networks():
    contacts = es.simulate.implant(grids=0, strips=0, shafts=1)[:4]
    regions = ["left a", "left b", "right a", "right b"]
    rhythm = es.simulate.Coupling(regions, (35, 45), amplitude=0.3, gain=6)  # so that there is a subnetwork
    implants = dict.fromkeys("ab", contacts.assign(region=regions))
    cohort = es.simulate.memory_cohort(implants, couplings=[rhythm], lists=2, recall_rate=0.5, sfreq=200)
    sizes = {"freqs": [6, 70], "tmax": 0.4, "n_permutations": 39, "min_trials": 4, "min_patients": 2}
    return cohort, sizes | {"oscillations": True}


def supereeg():
    return es.simulate.Field(seed=0).cohort(_implants(3), duration=4, sfreq=100, line_freq=None), {"grid": 30}


def stimulation():
    cohort = es.simulate.stimulation_cohort(_implants(3), trains=12, sfreq=250)
    return cohort, {"baseline_task": "rest", "white_matter": "template"}


def sources():
    if not find_spec("openmeeg"):
        pytest.skip("source modelling is not installed")
    cohort = es.simulate.evoked_cohort(_implants(2), trials=12)
    return cohort, {
        "trial_type": "sound",
        "vertices": 162,
        "resolution": 0.05,
        "tmax": 0.3,
        "n_permutations": 39,
    }


def activity():
    contacts = es.simulate.implant(grids=0, strips=0, shafts=1)[:2].assign(region=["a", "b"])
    return es.simulate.memory_cohort(dict.fromkeys("ab", contacts), lists=1), {
        "trial_type": "WORD",
        "min_patients": 2,
        "grid": 20,
        "radius": 100,
    }


def evoked_network():
    cohort = es.Cohort.create("memory://coverage/cohort.zarr", overwrite=True)
    add_patient(cohort, "01", 500)
    return cohort, {}


def quality():
    return supereeg()[0], {}


def rest():
    cohort = es.simulate.Field(seed=0).cohort(_implants(5), duration=4, sfreq=125, line_freq=None)
    es.save_result(es.rest.analyse(cohort), "norm.zarr")
    return cohort, {"norm": "norm.zarr"}


def _implants(count):
    return {str(i): es.simulate.implant(i, grids=0, strips=1, shafts=2) for i in range(count)}


STUDIES = {
    study.__name__.replace("_", "-"): study
    for study in (networks, supereeg, stimulation, sources, activity, evoked_network, quality, rest)
}


@pytest.mark.parametrize("name", catalogue.BUILT_IN)
def test_every_written_p_value_is_calibrated(name, tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("inputs"))
    analysis, (cohort, options) = catalogue.load(name, catalogue.installed()[name]), STUDIES[name]()
    with writing(tmp_path / name, name, overwrite=False) as folder:
        fill_folder(folder, analysis, cohort, analysis.options(**options), None)
        columns = {}
        for path in tmp_path.rglob("*.tsv"):
            columns[path.stem] = pd.read_csv(path, sep="\t", nrows=0).columns
        for path in tmp_path.rglob("*.zarr"):
            columns[path.name] = [variable.name for variable in path.iterdir()]
    written = {(table, column) for table in columns for column in columns[table] if is_p_value(column)}
    assert columns
    assert written - covered(name) == set()
    # While such a folder is at hand: without its list, its members must be known by name, or no run could rebuild it.
    (tmp_path / name / "zarr.json").unlink()
    assert strays(Location.of(tmp_path / name)) == []


def test_p_values_are_known_by_their_names():
    names = ["p", "q", "p_fwe", "patient_p", "patient_q", "power", "plv", "freq", "n_patients"]
    assert list(filter(is_p_value, names)) == names[:5]
