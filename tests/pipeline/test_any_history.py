"""Whatever befalls a study, no raw recording is lost, and a last run gives the numbers of a clean one."""

import itertools
import os
import shutil
import sys
import tempfile
import types
from contextlib import suppress
from pathlib import Path
from unittest import mock

import dask
import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import ecogscale as es
from ecogscale import catalogue
from ecogscale.store.location import Location
from tests.builders import flip_bit, noise, write_bids

pytestmark = pytest.mark.slow

CONFIG = """
output = "out"
report = false
exclude = {exclude}
[ingest]
source = "bids"
[preprocess]
sfreq = {sfreq}
[supereeg]
estimator = "paper"
grid = 40
width = {width}
[own]
regions = {{ atlas = "atlas.hdr" }}
"""
PLUG_IN = """
import xarray as xr
import ecogscale as es
class Options(es.Options):
    regions: es.anatomy.RegionOptions = es.anatomy.RegionOptions()
def scaled(values):
    return {summary_factor} * values
def summarise(patient, options):
    channels, [label] = patient.channels, es.anatomy.Atlas(options.regions.atlas).labels([[0, 0, 0]])
    return xr.Dataset({{"size": scaled(channels["std"].sum()), "regions": int(label)}})
def pool(summaries, options):
    return {pool_factor} * xr.concat(list(summaries.values()), "patient")
analysis = es.Analysis("own", Options, summarise, pool)
"""
CHOICES = {
    "sfreq": [125, 100],
    "width": [20, 30],
    "summary_factor": [1, 2],
    "pool_factor": [1, 2],
    "label": [1, 2],
}
STEADY, OTHERS = ("a", "b"), st.sampled_from(["c", "d"])
MICROVOLT = 1e-6
INSTALLED = catalogue.installed() | {
    "own": catalogue.Listed([catalogue._Provider("", "own_analysis:analysis")], "")
}


class Killed(BaseException):
    pass


def volts(seed):
    return noise(4, 1000, seed)


class History(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.scratch, self.numbers = Path(tempfile.mkdtemp()), itertools.count()
        self.folder = self.scratch / "study"
        self.seeds = {}  # of each patient's whole file, wherever that is
        self.faulty, self.gone, self.excluded = set(), set(), set()
        self.choices = {name: values[0] for name, values in CHOICES.items()}
        self.stored = {}  # for each patient who was ingested, the seeds that the cohort may hold

    def teardown(self):
        try:
            if self.seeds:
                self.check_against_a_clean_run()
        finally:
            shutil.rmtree(self.scratch)

    def source(self, patient):
        return self.folder / f"bids/sub-{patient}"

    def configure(self, folder):
        (folder / "study.toml").write_text(CONFIG.format(exclude=sorted(self.excluded), **self.choices))
        affine = nib.affines.from_matvec(20 * np.eye(3), [-80, -80, -80])
        nib.Nifti1Pair(np.full((9, 9, 9), self.choices["label"], np.int16), affine).to_filename(
            folder / "atlas.img"
        )

    def write(self, patient):
        Location(str(self.source(patient))).remove()
        write_bids(self.folder / "bids", patient, volts(self.seeds[patient]))
        self.faulty.discard(patient)
        self.gone.discard(patient)

    @initialize()
    def begin(self):
        for patient in (*STEADY, "c"):
            self.add_or_change(patient, then_run=False)
        self.configure(self.folder)
        self.run()

    @rule(patient=OTHERS, then_run=st.booleans())
    def add_or_change(self, patient, then_run):
        self.seeds[patient] = next(self.numbers)
        self.write(patient)
        if then_run:
            self.run()

    @rule(patient=OTHERS, how=st.sampled_from(["dangling", "empty", "truncated", "gone"]))
    def hide(self, patient, how):
        if patient not in self.stored:
            return
        self.write(patient)
        if how == "truncated":
            os.truncate(next(self.source(patient).rglob("*.edf")), 5000)
        else:
            shutil.rmtree(self.source(patient))
        if how == "dangling":
            self.source(patient).symlink_to(self.scratch / "nowhere")
        if how == "empty":
            self.source(patient).mkdir()
        (self.gone if how == "gone" else self.faulty).add(patient)
        self.run()

    @rule(patient=OTHERS)
    def exclude_or_admit(self, patient):
        if patient in self.seeds and patient not in self.gone:
            self.write(patient)
        self.excluded ^= {patient}
        self.stored = {p: seeds for p, seeds in self.stored.items() if p not in self.excluded}
        self.configure(self.folder)

    @rule(name=st.sampled_from(list(CHOICES)))
    def edit_code_atlas_or_parameter(self, name):
        [self.choices[name]] = set(CHOICES[name]) - {self.choices[name]}
        self.configure(self.folder)
        self.run()

    @rule()
    def move(self):
        new = self.scratch / f"study-{next(self.numbers)}"
        shutil.copytree(self.folder, new, symlinks=True, copy_function=shutil.copyfile)
        shutil.rmtree(self.folder)
        self.folder = new

    @precondition(lambda self: self.derived_files())
    @rule(
        which=st.integers(0, 10_000), how=st.sampled_from([flip_bit, Path.unlink, lambda p: p.write_text("")])
    )
    def damage(self, which, how):
        files = self.derived_files()
        how(files[which % len(files)])

    def derived_files(self):
        places = (self.folder / "out" / name for name in ("preprocessed", "summaries", "supereeg"))
        files = [
            path for place in places for path in place.rglob("*") if path.is_file() and path.stat().st_size
        ]
        # Keys are random, so they must not decide the order.
        return sorted(files, key=lambda path: [part.partition("correlations-")[0] for part in path.parts])

    @rule(patient=OTHERS, renames=st.integers(0, 12))
    def interrupt(self, patient, renames):
        self.add_or_change(patient, then_run=False)
        rename, left = os.rename, itertools.count(renames, -1)

        def fatal(source, target):
            if next(left) <= 0:
                raise Killed
            rename(source, target)

        # A killed process tidies nothing up.
        remove = Location.remove

        def untidy(place):
            if not place.name.endswith(".partial"):
                remove(place)

        with mock.patch("os.rename", fatal), mock.patch.object(Location, "remove", untidy), suppress(Killed):
            self.run_in(self.folder)
        for patient in self.stored.keys() & self.readable():
            self.stored[patient].add(self.seeds[patient])

    def readable(self):
        return self.seeds.keys() - self.faulty - self.gone - self.excluded

    def run_in(self, folder):
        plug_in = types.ModuleType("own_analysis")
        sys.modules["own_analysis"] = plug_in
        exec(PLUG_IN.format(**self.choices), vars(plug_in))
        with (
            dask.config.set(num_workers=1),  # so that no thread outlives a kill
            mock.patch.object(catalogue, "installed", return_value=INSTALLED),
        ):
            return es.pipeline.run(folder / "study.toml")

    @rule()
    def run(self):
        summary = self.run_in(self.folder)
        assert (summary["errors"], set(summary["missing"])) == ({}, self.faulty - self.excluded)
        assert (
            set(es.supereeg.Model.load(self.folder / "out/supereeg/model.zarr").patients) == self.readable()
        )
        self.stored |= {patient: {self.seeds[patient]} for patient in self.readable()}
        assert not [path for p in self.excluded for path in (self.folder / "out").rglob(f"sub-{p}")]

    @invariant()
    def no_raw_recording_is_lost(self):
        for patient, seeds in self.stored.items():
            signal = es.Cohort.open(self.folder / "out/cohort.zarr").recording(patient)["signal"].values
            assert any(np.allclose(signal, volts(seed), atol=0.01 * MICROVOLT) for seed in seeds)

    def check_against_a_clean_run(self):
        for patient in list(self.faulty):
            self.write(patient)
        self.run()
        self.no_raw_recording_is_lost()
        assert (self.run_in(self.folder)["steps"], es.verify(self.folder / "out").values.tolist()) == ([], [])
        clean = self.scratch / f"clean-{next(self.numbers)}"
        shutil.copytree(self.folder / "bids", clean / "bids")
        self.configure(clean)
        self.run_in(clean)
        ours, theirs = ((folder / "out/supereeg/accuracy.tsv").read_text() for folder in (self.folder, clean))
        assert ours == theirs
        ours, theirs = (es.open_result(folder / "out/own/result.zarr") for folder in (self.folder, clean))
        xr.testing.assert_equal(ours, theirs)
        assert (ours["regions"] == self.choices["label"] * self.choices["pool_factor"]).all()


def test_each_kind_of_edit():
    history = History()
    history.begin()
    for name in CHOICES:
        history.edit_code_atlas_or_parameter(name)
        history.check_against_a_clean_run()
    shutil.rmtree(history.scratch)


TestHistory = History.TestCase
TestHistory.settings = settings(
    max_examples=int(os.environ.get("ECOGSCALE_HISTORIES", 4)),
    stateful_step_count=12,
    phases=[Phase.generate],
)
