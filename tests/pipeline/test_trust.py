"""What a run says of its changes and failures, and the names that it must not say."""

import json
import re

import pytest

import ecogscale as es
from ecogscale.files.pathless import Pathless
from ecogscale.pipeline.changes import _of_findings
from tests.builders import names, noise, write_brainvision, write_edf, write_electrodes

pytestmark = pytest.mark.slow

NAMED = {"1": "Zelda Quimby", "2": "Xavier_Yelverton", "3": "Wolfgang Vandersloot", "4": "Ulysses, Thackeray"}
PARTS = ["Hospitalarchive", *(part for name in NAMED.values() for part in re.findall("[A-Za-z]+", name))]


def last(study, suffix):
    return max(study.output.glob(f"runs/2*{suffix}"), key=lambda path: path.stat().st_mtime_ns).read_text()


def test_a_run_begins_with_what_changed(study, no_pictures):
    study.configure(report="true")
    with no_pictures():
        study.run()
        first = study.summary
        study.add("4")
        study.configure(report="true", shuffles=30)
        study.run()
    said = study.summary["changes"]
    assert {"supereeg: patients added: 4.", "networks: n_permutations was 20, and is now 30."} <= set(said)
    before, after = (run["analyses"]["supereeg"]["findings"][0] for run in (first, study.summary))
    assert f"supereeg: finding changed: {after} It was: {before}" in said
    assert last(study, ".log").splitlines()[0].endswith(f"changed: {said[0]}")
    page = (study.output / "report.html").read_text()
    assert page.index("patients added: 4") < page.index("<h1>Findings")

    record = json.loads(last(study, ".json"))
    assert (record["changes"], record["analyses"]) == (said, study.summary["analyses"])
    assert record["environment"]["packages"]["pytest"] == pytest.__version__
    for step in ("ingest", "preprocess", "supereeg", "networks", "report"):
        assert record["resources"][step]["seconds"] > 0
        assert record["resources"][step]["peak_memory_mb"] > 50
    assert (study.run(), study.summary["changes"]) == ({}, [])
    study.configure(sfreq=100, shuffles=30)
    study.run()
    assert "supereeg: preprocess.sfreq was 125.0, and is now 100.0." in study.summary["changes"]


def test_findings_are_gained_lost_or_changed():
    assert list(
        _of_findings(["R1 is a hub (p = 0.007).", "r = 0.5"], ["R2 is a hub (p = 0.01).", "r = -0.25"])
    ) == [
        "finding gained: R2 is a hub (p = 0.01).",
        "finding changed: r = -0.25 It was: r = 0.5",
        "finding lost: R1 is a hub (p = 0.007).",
    ]


@pytest.mark.parametrize("failing", ["networks", "ingest"])
def test_the_report_shows_no_old_result_as_new(study, no_pictures, failing):
    study.configure(report="true")
    with no_pictures():
        study.run()
        found = {name: own["findings"][0] for name, own in study.summary["analyses"].items()}
        if failing == "ingest":
            (study.folder / "bids").rename(study.folder / "away")
            (study.folder / "bids").symlink_to("nowhere")
        else:
            study.configure(report="true", more='label = "absent"')
        assert failing in es.pipeline.run(study.config)["errors"]
        es.save_report(study.output, study.folder / "again.html")
    for page in (study.output / "report.html", study.folder / "again.html"):
        text = page.read_text()
        assert "networks. What is stored under that name comes from an earlier run" in text
        assert found["networks"][:30] not in text
        assert (found["supereeg"][-30:] in text) == (failing == "networks")


def test_a_preprocessed_cohort_is_not_called_ingested(study, no_pictures):
    study.run()
    with no_pictures():
        es.save_report(next(study.output.glob("preprocessed/*.zarr")), study.folder / "page.html")
    page = (study.folder / "page.html").read_text().lower()
    assert ("as ingested" in page, "as preprocessed" in page) == (False, True)


def naming(folder):
    """Each file below a folder that has a part of a source's path."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {
        (path.relative_to(folder).as_posix(), part)
        for path in files
        for part in PARTS
        if part.encode() in path.read_bytes() or part in path.name
    }


@pytest.mark.parametrize("copy", ["true", "false"])
def test_no_name_leaves_the_source(tmp_path, no_pictures, copy):
    sections = []
    for label, name in NAMED.items():
        folder = tmp_path / "Hospitalarchive" / name
        folder.mkdir(parents=True)
        source = folder / (f"{name}.vhdr" if label == "4" else f"{name} night.edf")
        (write_brainvision if label == "4" else write_edf)(source, noise(4, 2000, int(label)), 250, names())
        write_electrodes(folder / f"{name}.tsv")
        sections.append(f'[[ingest]]\nsource = "{source}"\npatient = "{label}"\ncopy = {copy}\n')
        sections[-1] += f'electrodes = "{folder / name}.tsv"\n'
    next(tmp_path.rglob("Wolf*.edf")).write_text("no header")
    next(tmp_path.rglob("*.eeg")).unlink()

    def run(top, sections):
        text = f'output = "out"\n{top}\n{"".join(sections)}[supereeg]\nestimator = "paper"\ngrid = 40'
        (tmp_path / "study.toml").write_text(text)
        with no_pictures():
            return es.pipeline.run(tmp_path / "study.toml")

    assert "Wolfgang" in run("", sections)["missing"]["3"]
    allowed = ("runs/2", "cohort.zarr/sub-" if copy == "false" else "runs/2")
    assert {file for file, _ in naming(tmp_path / "out") if not file.startswith(allowed)} == set()
    assert "patient 3: ingest: [a .edf file]" in (tmp_path / "out/report.html").read_text()
    run('exclude = ["2", "3", "4"]', sections[:3])
    assert {part for _, part in naming(tmp_path / "out")} == {"Hospitalarchive", "Zelda", "Quimby"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("/a/John Smith/x y.edf: it is cut short.", "[a .edf file]: it is cut short."),
        ("No such file: '/a/John Smith/Mr Smith.eeg'", "No such file: '[a .eeg file]'"),
        (r"C:\Data\Smith, J.TRC is empty", "[a .trc file] is empty"),
        ("s3://lab/smith is gone.", "[a path] is gone."),
        ("x y.vmrk and smith.tsv lack a row", "[a .vmrk file] and [a .tsv file] lack a row"),
        ("/a/John Smith holds no recording", "[a path] holds no recording"),
        ("/out/sub-1/ses-1/zarr.json is damaged", "sub-1/ses-1/zarr.json is damaged"),
        ("n/a in 3.5 µV²/Hz, A1/A2 (see channels.tsv), i.e. 1 / 2", None),
    ],
)
def test_paths_go_and_the_rest_stays(text, expected):
    assert Pathless(["/a/John Smith/x y.edf"], ["/out"])(text) == (expected or text)
