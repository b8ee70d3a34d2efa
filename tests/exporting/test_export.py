"""An export holds the run's values, opens without ecogscale, names no path, and destroys nothing."""

import json
import shutil
import subprocess
import tracemalloc

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecogscale as es
from ecogscale.exporting import members
from ecogscale.exporting.labels import LabelsOnly
from ecogscale.exporting.sidecars import UNDESCRIBED
from ecogscale.store import location
from ecogscale.store.folders import writing
from ecogscale.store.location import Location
from ecogscale.store.lock import lease
from tests.pipeline.conftest import Study


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("Hospitalarchive") / "Zelda Quimby")
    study.configure(report="true")
    with pytest.MonkeyPatch.context() as patch:
        for name in ("picture", "points", "slices"):
            patch.setattr(f"ecogscale.drawing.section.Section.{name}", lambda *_, **__: None)
        study.run()
    return study


@pytest.fixture(scope="module")
def paper(finished, tmp_path_factory):
    path = tmp_path_factory.mktemp("e") / "paper"
    assert es.export(finished.config, path) == [
        "supereeg",
        "networks",
    ]
    return path


@pytest.fixture
def study(finished, tmp_path):
    return Study(shutil.copytree(finished.folder, tmp_path / "study"), fresh=False)


def read(path):
    return json.loads(path.read_bytes())


def naming(folder, *parts):
    files = [path for path in folder.rglob("*") if path.is_file()]
    return [(path.name, part) for path in files for part in parts if part.encode() in path.read_bytes()]


def test_it_holds_the_values_and_their_records(finished, paper):
    stored = es.open_result(finished.output / "networks/contrast.zarr")
    with netCDF4.Dataset(paper / "networks/contrast.nc") as file:
        np.testing.assert_array_equal(file["null"][:].filled(np.nan), stored["null"])
        assert list(file["region_a"][:]) == ["A", "B", "C"]
        assert (json.loads(file.patients), json.loads(file.left_out)) == (["1", "2", "3"], {})
    for name in ("report.html", "supereeg/accuracy.tsv", "supereeg/density.nii.gz"):
        assert (paper / name).read_bytes() == (finished.output / name).read_bytes()
    assert len(list(paper.glob("*/*.nc"))) == len(list(finished.output.glob("[sn]*/*.zarr"))) > 2
    for table in paper.glob("*/*.tsv"):
        assert list(read(table.with_suffix(".json"))) == list(pd.read_csv(table, sep="\t"))
    assert naming(paper, UNDESCRIBED) == []
    assert read(paper / "supereeg/accuracy.json")["z"]["Units"] == "mm"
    assert "Units" not in read(paper / "networks/edges.json")["z"]
    described = read(paper / "dataset_description.json")
    assert (described["DatasetType"], described["GeneratedBy"][0]["Version"]) == (
        "derivative",
        es.__version__,
    )
    assert read(paper / "code/configuration.json")["networks"]["n_permutations"] == 20
    assert read(paper / "code/environment.json")["packages"]["pytest"] == pytest.__version__
    assert read(paper / "code/analyses/networks.json")["run"] == finished.summary["run"]


def test_it_names_no_path(paper):
    assert naming(paper, "Hospitalarchive", "Zelda", "Quimby", "pytest-of") == []
    assert read(paper / "code/configuration.json")["ingest"] == [{"source": "[a path]"}]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_reads_it(finished, paper):
    script = """if (!requireNamespace("ncdf4", quietly = TRUE)) quit(status = 77)
    f <- ncdf4::nc_open("supereeg/model.nc"); a <- ncdf4::ncatt_get(f, 0)
    cat(f$dim$patient$vals, ncdf4::ncvar_get(f, "n_electrodes"), ncdf4::ncvar_get(f, "x")[2])"""
    done = subprocess.run(["Rscript", "-e", script], cwd=paper, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("R lacks ncdf4")
    x = pd.read_csv(finished.output / "supereeg/accuracy.tsv", sep="\t")["x"][1]
    assert list(map(float, done.stdout.split())) == pytest.approx([1, 2, 3, 4, 4, 4, x], rel=1e-5)


def test_an_outdated_result_is_left_out(study, cli, tmp_path):
    study.configure(more='label = "absent"')
    assert "networks" in es.pipeline.run(study.config)["errors"]
    said = cli("export", study.output, tmp_path / "paper").err
    assert "leaves out networks: it is outdated" in said
    assert "networks: it is outdated" in (tmp_path / "paper/README").read_text("utf-8")
    assert not (tmp_path / "paper/networks").exists()
    assert not (tmp_path / "paper/report.html").exists()
    assert "no current result" in cli("export", study.output / "networks", tmp_path / "one", status=1).err


@pytest.mark.parametrize("file", ["networks/edges.tsv", "networks/contrast.zarr/null/c", "report.html"])
def test_damage_stops_it(study, cli, tmp_path, file):
    path = next(own for own in [study.output / file, *(study.output / file).rglob("*")] if own.is_file())
    path.write_bytes(b"?" + path.read_bytes()[1:])
    assert file in cli("export", study.output, tmp_path / "paper", status=1).err
    assert [path.name for path in tmp_path.iterdir()] == ["study"]


def test_where_it_may_lie(finished, cli, tmp_path):
    for place, cause in [
        ("out/paper", "lies inside"),
        (".", "holds the input"),
        ("bids/sub-1/x", "lies inside"),
    ]:
        assert cause in cli("export", finished.config, finished.folder / place, "--overwrite", status=1).err
    (tmp_path / "mine.txt").write_text("mine")
    assert "mine.txt" in cli("export", finished.config, tmp_path, "--overwrite", status=1).err
    assert "local folder" in cli("export", finished.config, "memory://x/y", status=1).err
    for source in (tmp_path / "absent", tmp_path / "mine.txt", tmp_path, finished.output / "cohort.zarr"):
        assert "Give a study's TOML" in cli("export", source, tmp_path / "paper", status=1).err
    with lease(Location.of(finished.output)):
        assert "is in use" in cli("export", finished.output / "networks", tmp_path / "paper", status=1).err


def test_only_an_unchanged_export_is_replaced(finished, cli, monkeypatch):
    command = ["export", finished.output / "supereeg", out := finished.folder / "bids/derivatives/paper"]
    cli(*command)
    assert "--overwrite" in cli(*command, status=1).err
    with monkeypatch.context() as patch:
        patch.setattr(members, "check_room", lambda *_: open("/"))  # noqa: SIM115
        cli(*command, "--overwrite", status=1)
    cli("verify", out)
    cli(*command, "--overwrite")
    (out / "supereeg/notes.txt").write_text("mine")
    assert "has been changed" in cli(*command, "--overwrite", status=1).err
    assert [path.name for path in out.parent.iterdir()] == ["paper"]
    shutil.rmtree(out.parent)


def test_from_a_url(finished, paper, s3, tmp_path):
    import s3fs

    shutil.copytree(finished.output, tmp_path / "out", ignore=shutil.ignore_patterns("sub-*"))
    s3fs.S3FileSystem().put(str(tmp_path / "out"), f"{s3}/exported", recursive=True)
    es.export(f"{s3}/exported", tmp_path / "paper")
    assert (tmp_path / "paper/report.html").read_bytes() == (paper / "report.html").read_bytes()
    xr.testing.assert_identical(
        *(xr.load_dataset(own / "networks/contrast.nc") for own in (paper, tmp_path / "paper"))
    )


def test_a_users_analysis(tmp_path):
    atlas = "/data/Zelda Quimby/her atlas.nii.gz"
    result = xr.Dataset({"gain": ("file", [0.5], {"units": "dB", "long_name": "Gain"})}, {"file": [atlas]})
    with writing(tmp_path / "mine", "mine", overwrite=False) as folder:
        folder.attrs |= {"atlas": atlas, "patients": ["1"], "left_out": {"2": "Yelverton.edf is empty"}}
        folder.save("result", result.assign_attrs(folder.attrs))
        folder.save_table("result", es.to_table(result))
        (folder.place / "more/a.json").write_json({"from": r"D:\Zelda Quimby\x"})
        (folder.place / "a.html").write(f"<p>See {atlas}.</p><script>a = /b/</script>".encode())
        (folder.place / "a.bin").write(b"\0" + atlas.encode())
    with pytest.warns(es.EcogscaleWarning, match="mine/a.bin: it holds a path"):
        es.export(tmp_path / "mine", paper := tmp_path / "paper")
    assert naming(paper, "Zelda", "Quimby", "her atlas", "Yelverton") == []
    assert (paper / "mine/result.tsv").read_text() == "file\tgain\n[a .gz file]\t0.5\n"
    assert read(paper / "mine/result.json")["gain"] == {"Description": "Gain", "Units": "dB"}
    assert (paper / "mine/a.html").read_text() == "<p>See [a .gz file].</p><script>a = /b/</script>"


def test_a_label_that_names_a_folder_stays():
    record = {"patient": "P01", "source": "/data/P01"}
    assert LabelsOnly({"/data/P01"}, {"P01"}).record(record) == {"patient": "P01", "source": "[a path]"}


def test_a_large_result_is_never_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(location, "_BLOCK_BYTES", 1 << 20)
    with writing(tmp_path / "big", "big", overwrite=False) as folder:
        values = folder.save(
            "result", xr.Dataset({"a": (("i", "j"), da.ones((64, 1 << 17), chunks=(1, -1)))})
        )
    tracemalloc.start()
    try:
        es.export(tmp_path / "big", tmp_path / "paper")
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 3
    finally:
        tracemalloc.stop()
    assert xr.load_dataset(tmp_path / "paper/big/result.nc")["a"].sum() == values["a"].size
