"""The manual's own example, installed as a package of its own."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from ecogscale.framework.folders import fill_folder
from ecogscale.store.folders import writing
from tests.builders import cohort_of, noise, recording

PAGE = (Path(__file__).parents[2] / "docs/own-analysis.md").read_text()
REGIONS = list("ABAB")

FANCY = '''
from enum import Enum
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import xarray as xr
from matplotlib.figure import Figure

import ecogscale as es


class Options(es.Options):
    weights: Path
    """A number."""
    freqs: Annotated[list[float], es.Option(unit="Hz")] = [4, 8]
    kinds: list[str] = []
    side: Literal["left", "right"] = "left"
    log: bool = True


def summarise(patient, options):
    if patient.patients == ["c"]:
        raise ZeroDivisionError("a bug")
    return xr.Dataset({"weight": float(options.weights.read_text())})


def figures(result):
    figure = Figure()
    figure.add_subplot().plot([result["total"]], "o")
    return {"The <total>.": figure}


analysis = es.Analysis(
    name="fancy",
    options=Options,
    summarise=summarise,
    pool=lambda summaries, options: xr.Dataset({"total": sum(s["weight"] for s in summaries.values())}),
    tables=lambda result: {"sums": es.to_table(result)},
    figures=figures,
    methods=lambda result: f"Weights were summed on the {result.attrs['side']}.",
)
'''


def block(opening):
    return re.findall(rf"```{opening}\n(.*?)```", PAGE, re.DOTALL)[-1]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder in which pip has installed the example, beside a richer analysis and some broken ones."""
    source, site = tmp_path_factory.mktemp("spread"), tmp_path_factory.mktemp("site")
    (source / "spread.py").write_text(block("python"))
    (source / "pyproject.toml").write_text(block('toml title="pyproject.toml"'))
    offline = ["--no-index", "--no-build-isolation", "--no-deps", "--disable-pip-version-check"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", site, source], check=True
    )
    (site / "fancy.py").write_text(FANCY)
    (site / "resting.py").write_text(FANCY.replace('name="fancy"', 'name="rest"'))
    (site / "broken.py").write_text("import a_library_that_is_not_there")
    (site / "others-1.dist-info").mkdir()
    (site / "others-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: others\nVersion: 1\n")
    points = (
        "fancy = fancy:analysis\nbroken = broken:analysis\nwrong = fancy:Options\nnetworks = broken:analysis"
        "\nrest = resting:analysis"
    )
    (site / "others-1.dist-info/entry_points.txt").write_text(f"[ecogscale.analyses]\n{points}\n")
    return site


@pytest.fixture(autouse=True)
def cohort(site, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    return cohort_of("cohort.zarr", **{p: recording(seed=i, regions=REGIONS) for i, p in enumerate("abc")})


def check_spread(folder, seeds=range(3)):
    spreads = 1e6 * np.array([noise(seed=seed).std(axis=1) for seed in seeds])
    expected = [spreads[:, ::2].mean(), spreads[:, 1::2].mean()]
    result, table = es.open_result(f"{folder}/result.zarr"), pd.read_csv(f"{folder}/result.tsv", sep="\t")
    for found in (result["spread"], table["spread"]):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert (table["region"].tolist(), result.attrs["scale"], len(result.attrs["patients"])) == (
        ["A", "B"],
        1e6,
        len(seeds),
    )


def steps():
    summary = es.pipeline.run("study.toml")
    return [f"{step['step']} {step['patient']}".strip() for step in summary["steps"]], summary


def test_the_example_is_short():
    assert len(block("python").splitlines()) <= 40


@pytest.mark.parametrize("workers", [(), ("--workers", 2)])
def test_the_example_has_a_command(cli, workers):
    cli(*block('sh title="once installed"').split()[1:], *workers)
    check_spread("OUT")


def test_the_example_of_outputs_runs(cohort):
    exec(block("python") + block('python title="outputs"'), names := {"__name__": "spread"})
    analysis = replace(names["analysis"], outputs=names["outputs"])
    with writing("OUT", "spread", overwrite=False) as folder:
        out = fill_folder(folder, analysis, cohort, names["Options"](), None)
    assert out.findings == [
        f"The signal varies most in {out.printed[1].sort_values('spread')['region'].iloc[-1]}."
    ]


def test_the_example_has_help_and_checks(cli):
    assert re.search(r"Analyses:\n(  .*\n)*  spread +An analysis from the package spread", cli("--help").out)
    printed = " ".join(cli("spread", "--help").out.split())
    assert "Measure the standard deviation" in printed
    assert "What to multiply the volts by. [above 0; default: 1]" in printed
    assert "scale must be greater than 0" in cli("spread", "cohort.zarr", "OUT", "--scale", -1, status=1).err


def test_a_run_keeps_the_example_current(cohort):
    config = block('toml title="study.toml"')
    Path("study.toml").write_text(config)
    assert steps()[0] == ["spread", *(f"spread summary {patient}" for patient in "abc"), "report"]
    check_spread("results/spread")
    assert "<h2>Spread</h2>" in Path("results/report.html").read_text()
    assert steps()[0] == []
    config = f"report = false\n{config}"
    Path("study.toml").write_text(config + "min_patients = 2")
    assert steps()[0] == ["spread"]
    cohort.add(recording(seed=3, regions=REGIONS), patient="d")
    assert steps()[0] == ["spread", "spread summary d"]
    os.remove("results/spread/zarr.json")
    assert steps()[0] == ["repair", "spread"]
    check_spread("results/spread", range(4))
    Path("study.toml").write_text(config + "scal = 2")
    with pytest.raises(es.EcogscaleError, match=r"spread\.scal: there is no such key\. Did you mean 'scale'"):
        steps()


def test_other_kinds_of_option_and_output(cli):
    Path("weight").write_text("1.5")
    flags = (
        "--weights",
        "weight",
        "--freqs",
        "3,5",
        "--kinds",
        "a,b",
        "--kinds",
        "c",
        "--side",
        "right",
        "--no-log",
    )
    assert (
        "patient c: failed: ZeroDivisionError: a bug"
        in cli("fancy", "cohort.zarr", "OUT", *flags, status=1).err
    )
    attrs = es.open_result("OUT/result.zarr").attrs
    assert [attrs[key] for key in ("freqs", "kinds", "side", "log", "failed")] == [
        [3, 5],
        ["a,b", "c"],
        "right",
        False,
        ["c"],
    ]
    again = cli("fancy", "cohort.zarr", "OUT", "--weights", "OUT/sums.tsv", "--overwrite", status=1)
    assert "holds the input" in again.err
    cli("report", "cohort.zarr", "OUT")
    page = Path("report.html").read_text()
    assert all(
        text in page for text in ("The &lt;total&gt;.", "data:image/png", "summed on the right.", "Sums")
    )
    Path("study.toml").write_text(
        'output = "results"\ncohort = "cohort.zarr"\nreport = false\n[fancy]\nweights = "weight"\npatients = "a"'
    )
    for weight in (2, 3):
        Path("weight").write_text(str(weight))
        assert (steps()[0], steps()[0]) == (["fancy", "fancy summary a"], [])
        assert es.open_result("results/fancy/result.zarr")["total"] == weight


def test_a_package_keeps_a_name_that_was_free_in_an_earlier_release(cli):
    assert "--weights" in cli("rest", "--help").out


def test_a_broken_plug_in_is_named_and_breaks_nothing_else(cli):
    printed = cli("--help")
    assert ("broken" in printed.out, "'networks' of the package others is not used" in printed.err) == (
        True,
        True,
    )
    cause = "'broken' of the package others (broken:analysis) cannot be used: ModuleNotFoundError"
    assert cause in cli("broken", "cohort.zarr", "OUT", status=1).err
    assert "must give an ecogscale.Analysis" in cli("wrong", "cohort.zarr", "OUT", status=1).err
    assert "--n-permutations" in cli("networks", "--help").out
    Path("study.toml").write_text("report = false\n" + block('toml title="study.toml"') + "[broken]\nany = 1")
    _, summary = steps()
    assert (summary["status"], list(summary["errors"]), cause in summary["errors"]["broken"]) == (
        "failed",
        ["broken"],
        True,
    )
    check_spread("results/spread")
