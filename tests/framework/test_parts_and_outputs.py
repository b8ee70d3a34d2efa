"""A user's analysis has all that ours have, and one that was written for version 0.2 still works."""

import shutil
from pathlib import Path
from typing import Annotated

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecogscale as es
from ecogscale import catalogue
from ecogscale.store.location import Location
from ecogscale.store.summaries import Summaries
from tests.builders import cohort_of, noise, recording

READ = []


class Options(es.Options):
    scale: float = 1.0
    gain: Annotated[float, es.Option(stage="context")] = 1.0
    power: Annotated[int, es.Option(stage="pool")] = 1
    peaks: Annotated[bool, es.Option(stage="outputs")] = True


class Shared(es.Context):
    def prepare(self, cohort, options):
        self.factor = 2 * options.gain


def summarise(patient, options, context, parts):
    READ.append((*patient.patients, *parts))
    signal = context.factor * options.scale * patient.recording(patient.patients[0])["signal"].values
    yield "mine", xr.Dataset({"value": signal.std()})
    if patient.patients == ["b"]:
        raise es.LeftOut("it has no peaks")
    yield "peaks", xr.Dataset({"value": signal.max()})


def pool(summaries, options, context=None):
    return xr.concat(list(summaries.values()), "patient").mean() ** options.power


def outputs(out):
    out.store("result")
    out.store("peaks", lambda: out.parts.get("peaks"))
    out.tables(lambda: {"bands": pd.DataFrame({"band": ["low"], "value": [float(out.result["value"])]})})
    out.volumes(
        lambda: {"map": xr.full_like(es.anatomy.grey_matter_grid(20)["x"], float(out.result["value"]))}
    )
    out.findings.append(f"The spread is {out.read('bands')['value'][0]:.3g}.")
    out.show("Spread by band", "bands", printed=True)
    out.picture("A line.", lambda ax: ax.plot([0, 1]))


analysis = es.Analysis(
    "mine",
    Options,
    summarise,
    pool,
    context=Shared,
    parts=lambda options: {"peaks": pool} if options.peaks else {},
    outputs=outputs,
)


@pytest.fixture(autouse=True)
def cohort(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    READ.clear()
    return cohort_of("cohort.zarr", **{patient: recording(seed=i) for i, patient in enumerate("ab")})


@pytest.fixture
def install(monkeypatch):
    def installing(own):
        monkeypatch.setattr(catalogue, "installed", lambda: {own.name: catalogue.Listed([], "Mine.")})
        monkeypatch.setattr(catalogue, "load", lambda *_: own)

    return installing


def test_parts_share_a_reading_and_only_what_is_missing_is_made(cli, install):
    install(analysis)
    cli("mine", "cohort.zarr", "first", "--summaries", "kept", "--no-peaks")
    assert "no peaks" in cli("mine", "cohort.zarr", "second", "--summaries", "kept", "--power", 2).err
    cli("mine", "cohort.zarr", "third", "--summaries", "kept", "--gain", 3)
    assert [read[1:] for read in READ if read[0] == "a"] == [("mine",), ("peaks",), ("mine", "peaks")]
    assert not Path("first/peaks.zarr").exists()
    peaks = es.open_result("third/peaks.zarr")
    assert float(peaks["value"]) == pytest.approx(6 * noise().max())
    assert (peaks.attrs["patients"], es.open_result("third/result.zarr").attrs["patients"]) == (
        ["a"],
        ["a", "b"],
    )


def test_one_description_serves_the_folder_the_terminal_and_the_report(cli, install, monkeypatch):
    install(analysis)
    spread = np.mean([2 * noise(seed=seed).std() for seed in range(2)])
    printed = cli("mine", "cohort.zarr", "out").out
    assert nib.load("out/map.nii.gz").get_fdata().max() == pytest.approx(spread)
    cli("report", "cohort.zarr", "out")
    for text in (printed, Path("report.html").read_text()):
        assert f"The spread is {spread:.3g}." in text
        assert "Spread by band" in text
    assert "A line." in Path("report.html").read_text()
    assert len(READ) == 2

    monkeypatch.setattr(catalogue, "installed", dict)
    cli("report", "cohort.zarr", "out", "--overwrite")
    assert f"The spread is {spread:.3g}." in Path("report.html").read_text()


def test_a_folder_knows_its_own_files_when_its_metadata_are_lost(cli, install):
    install(analysis)
    Path("study.toml").write_text('output = "results"\ncohort = "cohort.zarr"\nreport = false\n[mine]')
    es.pipeline.run("study.toml")
    shutil.copytree("results/mine", "copy")
    for folder in ("copy", "results/mine"):
        Path(folder, "zarr.json").unlink()
    assert [Path(path).name for path in es.verify("copy")["path"]] == ["zarr.json"]
    assert es.pipeline.run("study.toml")["status"] == "ok"
    assert es.verify("results").empty


@pytest.mark.parametrize("name", ["power", "peaks", "gain"])
def test_reading_another_stages_option_in_summarise_is_an_error(cohort, name):
    careless = es.Analysis(
        "mine", Options, lambda _, options: xr.Dataset({"value": getattr(options, name, 0)}), pool
    )
    with pytest.raises(es.EcogscaleError, match=f"The option {name} is marked stage="):
        careless.run(cohort)


def test_what_patients_share_is_kept_and_its_failure_is_theirs(cohort):
    made = []

    class Tables(es.Context):
        def prepare(self, cohort, options):
            makers = {"a": lambda: made.append("a") or xr.Dataset({"value": 4.0}), "b": lambda: 1 / 0}
            self.tables = self.keep("table", makers)

        def key(self, patient, part):
            return {}

    sharing = es.Analysis(
        "mine",
        Options,
        lambda patient, _, context: context.tables[patient.patients[0]],
        pool,
        context=Tables,
        plans_only=True,
    )
    for scale in (1, 2):
        result = sharing.run(cohort, Options(scale=scale), summaries="kept")
        assert (float(result["value"]), result.attrs["failed"]) == (4, ["b"])
        assert "ZeroDivisionError" in result.attrs["left_out"]["b"]
    assert made == ["a"]


def test_the_hooks_of_version_2_still_work(cohort, cli, install):
    from ecogscale.drawing.section import Section
    from ecogscale.framework.analysis import Presentation

    def prepare(_cohort, options, _summaries):
        def options_of(patient):
            if patient == "b":
                raise es.LeftOut("not this one")
            return options.model_copy(update={"scale": 5.0})

        return options_of

    def section(folder, _cohort):
        own = Section("Old style", ["A line."], findings=["A finding."])
        own.table("Its table", folder.table("old"))
        return own

    old = es.Analysis(
        "mine",
        Options,
        lambda _, options: xr.Dataset({"value": options.scale}),
        pool,
        prepare=prepare,
        needs_disk=lambda *_: True,
        write=lambda output, result: output.folder.save_table("old", es.to_table(result)),
        announce=lambda folder: ["It is:", folder.table("old")],
        presentation=lambda: Presentation(
            section, lambda attrs: f"Of {len(attrs['patients'])}.", ("A paper.",)
        ),
        readiness=lambda sessions: es.Readiness([f"more than {len(sessions)} session"]),
    )
    install(old)
    assert cli("mine", "cohort.zarr", "out").out.split()[-4:] == ["It", "is:", "value", "5"]
    cli("report", "cohort.zarr", "out")
    page = Path("report.html").read_text()
    assert all(
        text in page for text in ("Old style", "A line.", "A finding.", "Its table", "Of 1.", "A paper.")
    )
    store = Summaries(Location.of("kept"))
    result = old.run(cohort, summaries=store)
    assert (result.attrs["left_out"], result.attrs["failed"]) == ({"b": "not this one"}, [])
    np.save("night.npy", noise())
    flags = ("--patient", "c", "--sfreq", 250, "--units", "V", "--dry-run")
    assert "mine needs more than 1 session" in cli("ingest", "night.npy", "new.zarr", *flags).out


def test_kept_things_with_one_key_stay_apart_and_their_summaries_are_reused(cohort):
    class Two(es.Context):
        def prepare(self, cohort, options):
            self.mean = self.keep("mean", {"v1": lambda: xr.Dataset({"value": 1.0})})["v1"]
            self.spread = self.keep("spread", {"v1": lambda: xr.Dataset({"value": 50.0})})["v1"]

    def spread(patient, options, context):
        READ.append(patient.patients)
        return context.spread

    sharing = es.Analysis("mine", Options, spread, pool, context=Two, plans_only=True)
    assert [float(sharing.run(cohort, summaries="kept")["value"]) for _ in range(2)] == [50, 50]
    assert len(READ) == 2


def test_a_pools_option_is_hidden_in_a_list_of_tables_too(cohort):
    class Several(es.Options):
        tables: list[Options]

    careless = es.Analysis("mine", Several, lambda _, options: options.tables[0].power, pool)
    with pytest.raises(es.EcogscaleError, match="The option power is marked stage="):
        careless.run(cohort, Several(tables=[Options()]))


def test_a_plain_subfolder_is_verified_and_a_careless_description_stops_no_report(cli, install):
    def write(folder):
        (folder / "sub").mkdir()
        (folder / "sub/a.txt").write_text("a")

    def careless(out):
        out.files(write)
        out.findings.append(f"It is {float(out.result['value']):.1f}.")

    install(es.Analysis("mine", Options, lambda *_: xr.Dataset({"value": 2.0}), pool, outputs=careless))
    cli("mine", "cohort.zarr", "out")
    assert es.verify("out").empty
    assert "'mine' cannot describe" in cli("report", "cohort.zarr", "out").err
    assert "It is 2.0." in Path("report.html").read_text()
    Path("out/sub/a.txt").write_text("b")
    assert [Path(path).name for path in es.verify("out")["path"]] == ["sub"]
