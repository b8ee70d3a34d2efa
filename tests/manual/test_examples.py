"""The examples of the README, the manual and the notebooks."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import nbformat
import numpy as np
import pandas as pd
import pytest
import typer
from jupyter_client import KernelManager
from nbclient import NotebookClient
from scipy.signal import butter, filtfilt

import ecogscale as es
from ecogscale.cli import load_app
from ecogscale.pipeline.config import load_config
from tests.builders import noise, recording, write_bids, write_edf, write_electrodes

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]
    return [line[1:] for line in lines if line[0] == "ecogscale"]


def having(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@having("python")
@pytest.mark.slow
def test_python_examples_run(page):
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), {})


def test_the_example_of_networks_finds_what_it_planted():
    exec(blocks(ROOT / "docs/networks.md", "python")[0], names := {})
    edges = es.networks.findings(names["result"]).query("significant and kind == 'edge'")
    assert edges[["region", "other_region"]].values.tolist() == [list(names["planted"].regions)]


@pytest.mark.slow
def test_the_recipes_find_what_is_planted():
    exec("\n".join(blocks(ROOT / "docs/recipes.md", 'python title="recipes"')), names := {})
    for patient in "ab":
        assert names["decoded"][patient]["auc"] > 0.9
        assert names["encoded"][patient]["r"][:2].min() > 0.2 > names["encoded"][patient]["r"][2]
        assert names["coupled"][patient]["coupling"].max() < 0.05

    # Here the first channel's gamma follows its theta, and the second channel hears that 20 ms later.
    rng, onsets = np.random.default_rng(0), np.arange(2.0, 58, 3)
    theta = filtfilt(*butter(2, (4, 8), "band", fs=250), rng.normal(size=15_000)) * 6
    values = rng.normal(0, 0.3, (2, 15_000)) + np.array([theta, np.roll(theta, 5)])
    values[0] += (theta > 0) * np.sin(2 * np.pi * 70 / 250 * np.arange(15_000))
    events = pd.DataFrame({"onset": onsets, "trial_type": "WORD", "list": 1})
    cohort = es.Cohort.create("planted.zarr")
    cohort.add(recording(1e-5 * values), patient="01", events=events)
    assert (names["couple"](cohort)["coupling"] > 0.1).values.tolist() == [True, False]
    assert names["couple"](cohort)["chance"].max() < 0.1
    assert names["direct"](cohort)["slope"] > 0.1


@having("toml")
def test_configurations_are_valid(page):
    Path("bids").mkdir()
    for block in blocks(page, "toml"):
        Path("study.toml").write_text(block)
        assert load_config("study.toml").analyses


@having("sh")
def test_commands_parse(page):
    known = typer.main.get_command(load_app()).commands
    for name, *arguments in commands(page):
        assert known[name].make_context(name, arguments).params


@pytest.mark.parametrize(
    ("page", "written"), [("README.md", "report.html"), ("docs/data.md", "cohort.zarr/sub-02")]
)
def test_a_newcomers_commands_run(page, written, cli):
    for patient in ("01", "02"):
        write_bids(Path("bids"), patient, noise(4, 2500, int(patient)))
    write_edf(Path("night.edf"), noise(), 250, ["A1", "A2", "A3", "A4"])
    write_electrodes(Path("contacts.csv"), ["A1", "A2", "A3", "A4"])
    for arguments in commands(ROOT / page):
        cli(*arguments)
    assert Path(written).exists()


def test_the_tutorial_can_be_followed_and_all_that_it_says_is_so(cli, no_pictures):
    page = ROOT / "docs/tutorial.md"
    with no_pictures():
        printed = {arguments[0]: cli(*arguments) for arguments in commands(page)}
    assert "warning" not in printed["ingest"].err
    assert es.Cohort.open("cohort.zarr").sessions[["n_channels", "sfreq"]].values.tolist() == [[12, 500]] * 8
    marks = pd.read_csv("quality/channels.tsv", sep="\t", dtype=str).query("status == 'bad'")
    assert marks[["patient", "channel", "reason"]].values.tolist() == [
        ["03", "LI2", "noisy"],
        ["06", "LF4", "nearly flat"],
    ]
    assert (~es.Cohort.open("clean.zarr").channels["good"]).sum() == 3
    assert "in 1 of 3 regions" in printed["activity"].out
    hits = pd.read_csv("memory/regions.tsv", sep="\t").query("p_fwe <= 0.05")
    assert hits[["region", "band"]].drop_duplicates().values.tolist() == [["hippocampus", "high_gamma"]]
    assert (hits["effect"] > 0).all()
    [script] = blocks(page, 'python title="figure.py"')
    exec(script, names := {})
    for times in (hits["time"], es.to_table(names["course"]).query("p_fwe <= 0.05")["time"]):
        assert [times.min(), times.max()] == pytest.approx([0.3, 0.9], abs=0.11)
    assert Path("figure.png").exists()
    assert "not an empty folder" in cli("demo", "--bids", "bids", status=1).err
    known = typer.main.get_command(load_app()).commands
    for _, name, *arguments in map(shlex.split, blocks(page, 'sh title="not run"')[0].splitlines()):
        assert known[name].make_context(name, arguments).params


def test_links_lead_somewhere():
    for page in (*PAGES, *(ROOT / "deploy").rglob("*.md")):
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_public_name_and_command_is_listed():
    text = (ROOT / "docs/api.md").read_text()
    names = [inner for name in es.__all__ for inner in getattr(getattr(es, name), "__all__", [name])]
    assert [
        name for name in (*names, *typer.main.get_command(load_app()).commands) if f"`{name}`" not in text
    ] == []


def test_importing_and_help_load_no_science():
    script = "import sys, ecogscale.cli\ntry: ecogscale.cli.main(['--help'])\nfinally: print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "typer" in loaded.stdout.split()
    assert not {"numpy", "pandas", "dask", "pydantic"} & set(loaded.stdout.split())


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, so that the libraries are imported once."""
    manager = KernelManager(client_class="jupyter_client.asynchronous.AsyncKernelClient")
    manager.start_kernel(env={name: value for name, value in os.environ.items() if name != "MPLBACKEND"})
    yield manager
    manager.shutdown_kernel(now=True)


# What each notebook's text says of its results, as a last cell.
CLAIMS = {
    "networks": """
        found = es.networks.findings(result).query("significant")
        assert set(found["band"]) == {"theta"}
        assert (found["kind"] == "edge").sum() == 3
        assert {*found["region"], *found["other_region"]} - {""} == set(planted.regions)
    """,
    "own-analysis": """
        found = es.to_table(result).query("p_fwe <= 0.05")
        assert set(found["region"]) == {"hippocampus"}
        assert 0.25 < found["time"].min() < 0.4 < 0.6 < found["time"].max() < 0.75
    """,
    "own-data": "assert len(cohort.notes) and (folder / 'report.html').exists()",
    "quick-start": """
        expected = result["expected_accuracy"].compute()
        assert 0.1 < expected.min() < expected.median() < 0.2 < 0.5 < expected.max()
    """,
    "sources": """
        peak = result["sloreta"].isel(result["sloreta"].compute().argmax(...))
        assert __import__("math").dist([peak[axis] for axis in "xyz"], (-44, -22, 7)) < 10
        assert abs(peak["time"] - 0.12) < 0.01
    """,
    "stimulation": "assert es.stimulation.against_zero(result).query('p_fwe <= 0.05')['band'].tolist() == ['theta']",
    "supereeg": """
        tests = es.supereeg.cohort_accuracy(table)
        assert tests["p"]["across - distance"] > 0.05 > tests["p"]["across - mean"]
    """,
}


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebooks_are_stored_bare_and_find_what_they_say(path, kernel, tmp_path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    afresh = f"%reset -f\n__import__('os').chdir({str(tmp_path)!r})"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(afresh))
    notebook.cells.append(nbformat.v4.new_code_cell(dedent(CLAIMS[path.stem])))
    client = NotebookClient(notebook, km=kernel, timeout=180)
    client.execute()
    client.kc.stop_channels()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any("UserWarning" in str(output) for output in outputs)
