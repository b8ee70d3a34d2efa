"""Workers with other code or other disks, and workers that die."""

import shutil
import signal
from pathlib import Path

import pytest

import ecogscale as es
from tests.cluster.network import until


def other_ecogscale(folder, *, version=es.__version__, without=None):
    """A PYTHONPATH with an edited copy."""
    copy = shutil.copytree(Path(es.__file__).parent, folder / "other" / "ecogscale")
    root = copy / "__init__.py"
    root.write_text(root.read_text().replace(f'"{es.__version__}"', f'"{version}"'))
    with (copy / "preprocess" / "cleaning.py").open("a") as file:
        file.write("METHOD_VERSION += 0\n")
    if without:
        (copy / without).unlink()
    return str(copy.parent)


def stored(lab):
    return [name for name in lab.files() if "/signal/" in name]


COPIES = {
    "edited": {},
    "newer": {"version": "9.0"},
    "older": {"version": "0.0.1", "without": "fingerprints.py"},
}


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("is_late", [False, True], ids=["present", "late"])
def test_other_code_is_refused(lab, cluster, tmp_path, copy, is_late):
    path = other_ecogscale(tmp_path, **COPIES[copy])
    if is_late:
        run = lab.start_run(cluster)
        until(lambda: any(name.endswith(".probe") for name in lab.files()))
    cluster.worker("node1", PYTHONPATH=path)
    if not is_late:
        cluster.await_workers(1)
        run = lab.start_run(cluster)
    version = COPIES[copy].get("version", es.__version__)
    assert f"client runs ecogscale {es.__version__}" in run.ended(1)
    assert f"node1 runs ecogscale {version}" in run.said
    assert (stored(lab), lab.last_summary()["missing"]) == ([], {})


def test_paths_that_workers_lack_are_refused_before_any_work(lab, cluster):
    own = lab.folder / "own"
    own.mkdir()
    lab.start("ingest", "bids", "cohort").ended()
    shutil.copytree(lab.folder / "bids", own / "bids")
    shutil.copytree(lab.folder / "cohort", own / "cohort")
    lab.configure(output="own/out")
    worker = cluster.worker("node1", hidden=[own])
    cluster.await_workers(1)
    saving = "import sys, distributed, ecogscale as es\nwith distributed.Client(sys.argv[2]):\n  try: "
    saving += (
        "es.Cohort.open('cohort').save('own/new')\n  except es.EcogscaleError as error: sys.exit(str(error))"
    )
    for path, words, program in [
        ("own/new", ["ingest", "bids", "own/new"], "ecogscale"),
        ("own/new", ["preprocess", "cohort", "own/new"], "ecogscale"),
        ("own/new", ["-c", saving], "python"),
        ("own/bids", ["ingest", "own/bids", "new"], "ecogscale"),
        ("own/cohort", ["supereeg", "own/cohort", "new"], "ecogscale"),
        ("own/out", ["run", lab.config, "--dry-run"], "ecogscale"),
    ]:
        said = lab.start(*words, "--scheduler", cluster.address, program=program).ended(1)
        assert str(lab.folder / path) in said
        assert "is not shared with the host node1" in said
    assert sorted(path.name for path in own.iterdir()) == ["bids", "cohort"]
    assert not (lab.folder / "new").exists()
    assert not list(Path(f"/proc/{worker.pid}/root{own}").iterdir())


def test_a_configuration_beyond_a_folder_that_workers_lack(lab, cluster, local):
    (here := lab.folder / "notes" / "today").mkdir(parents=True)
    cluster.worker("node1", hidden=[here.parent])
    words = ["run", "../../study.toml", "--scheduler", cluster.address]
    assert "node1 was given a task" in lab.start(*words, "--dry-run", folder=here).ended()
    assert not lab.output.exists()
    lab.start(*words, folder=here).ended()
    lab.assert_as_local(local)


NOTEBOOK = """
import sys, distributed, ecogscale as es, helper
with distributed.Client(sys.argv[1]):
    try:
        print(dict(es.map_patients(lambda patient: helper.measure(), es.simulate.Field().cohort(2, duration=1))))
    except es.EcogscaleError as error:
        sys.exit(str(error))
"""
HELPER = "import xarray\ndef measure():\n    return xarray.Dataset(attrs={'answer': %d})\n"


def test_a_users_module_is_named_where_it_is_missing_or_differs(lab, cluster, tmp_path):
    for folder, answer in ((lab.folder, 42), (tmp_path / "same", 42), (tmp_path / "edited", 41)):
        folder.mkdir(exist_ok=True)
        (folder / "helper.py").write_text(HELPER % answer)

    def mapping():
        return lab.start("-c", NOTEBOOK, cluster.address, program="python")

    assert "helper, which this work uses, cannot be imported on the host scheduler" in mapping().ended(1)
    cluster.start(PYTHONPATH=str(tmp_path / "same"))
    edited = cluster.worker("node1", PYTHONPATH=str(tmp_path / "edited"))
    assert "node1 runs helper (code" in mapping().ended(1)
    edited.kill()
    cluster.worker("node2", PYTHONPATH=str(tmp_path / "same"))
    assert mapping().ended().count("42") == 2


@pytest.mark.parametrize(
    ("step", "at"),
    [
        ("ingest", "bids/sub-2/.*edf"),
        ("preprocess", "cohort.zarr/sub-2/ses.*/c/"),
        ("supereeg", "preprocessed/.*/sub-2/ses.*/c/"),
    ],
)
def test_a_patient_who_kills_workers_fails_alone(lab, cluster, step, at):
    for name in ("node1", "node2"):
        cluster.worker(name, nanny=True, fault={"signal": "SIGKILL", "at": f"open .*{at}", "times": 99})
    lab.start_run(cluster).ended(1)
    summary = lab.last_summary()
    assert (list(summary["missing"]), summary["errors"]) == (["2"], {})
    assert summary["missing"]["2"].startswith(f"{step}: workers kept dying")
    assert len(cluster.struck()) <= 4
    assert es.open_result(lab.output / "networks/contrast.zarr").attrs["patients"] == ["1", "3", "4"]


SUMMARISING = """
import sys, time, ecogscale as es, xarray
def slow(patient):
    with open(calls_file, "a") as calls:
        print(*patient.patients, file=calls)
    time.sleep(2)
    return xarray.Dataset({"value": 1})
calls_file = sys.argv[2]
with es.running(scheduler=sys.argv[1]):
    print(len(es.map_patients(slow, es.simulate.Field().cohort(6, duration=1), summaries="kept")), "summaries")
"""


def test_what_is_stored_is_not_redone_when_workers_end(lab, cluster):
    first, calls = cluster.worker("node1"), lab.folder / "calls"
    mapping = lab.start("-c", SUMMARISING, cluster.address, calls, program="python")

    def kept():
        return [path.parts[-3][4:] for path in lab.folder.glob("kept/sub-*/map*/zarr.json")]

    before = until(lambda: len(kept()) >= 4 and kept())
    first.send_signal(signal.SIGKILL)
    cluster.worker("node2")
    assert "6 summaries" in mapping.ended()
    assert [calls.read_text().split().count(patient) for patient in before] == [1] * len(before)


def test_sigterm_ends_a_run_as_an_interrupt_does(lab, local):
    run = lab.start("run", lab.config, "--workers", 2)
    until(lambda: "starting preprocess" in run.said)
    run.process.terminate()
    run.ended(130)
    assert "interrupted" in str(lab.last_summary()["errors"])
    assert not [name for name in lab.files() if name.startswith(".locks") or name.endswith(".probe")]
    lab.start("run", lab.config).ended()
    lab.assert_as_local(local)
