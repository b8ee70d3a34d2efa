"""Every public docstring is whole, its example runs, and the manual builds as a site."""

import doctest
import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from mkdocs.commands.build import build
from mkdocs.config import load_config
from numpydoc.validate import validate

import ecogscale as es
from tests.manual import api

ROOT = Path(__file__).parents[2]
PUBLIC = dict(api.everything())
# numpydoc's codes for what we do not ask: a summary on the second line, or in the imperative; a longer description, See
# Also or an example for every function; and parameters in their order, since those that go together share an entry.
NOT_ASKED = {"GL01", "GL02", "SS05", "ES01", "SA01", "EX01", "PR03"}
ENTRY_POINTS = [
    *(
        "Cohort",
        "ingest",
        "make_recording",
        "Analysis",
        "map_patients",
        "save_result",
        "save_report",
        "pipeline.run",
    ),
    *(
        "preprocess.clean",
        "supereeg.fit",
        "supereeg.cross_validate",
        "supereeg.reconstruct",
        "networks.contrast",
    ),
    *(
        f"{name}.analyse"
        for name in ("stimulation", "sources", "activity", "evoked_network", "quality", "rest")
    ),
    *("features.epochs", "features.power", "features.connectivity", "stats.trial_test"),
]
EXAMPLES = [name for name, own in PUBLIC.items() if ">>>" in (inspect.getdoc(own) or "")]


def test_numpydoc_finds_no_fault():
    faults = []
    for name, own in PUBLIC.items():
        # The docstring of an analysis's options is its command's help, and its keys have their own.
        is_declared = inspect.isclass(own) and issubclass(own, es.Options) and own is not es.Options
        found = validate(f"ecogscale{name.removeprefix('es')}")["errors"]
        excused = NOT_ASKED | ({"PR01"} if is_declared else set())
        faults += [f"{name}: {code} {text}" for code, text in found if code not in excused]
    assert len(PUBLIC) > 150
    assert not faults, "\n".join(faults)


def test_every_entry_point_has_an_example():
    assert [name for name in ENTRY_POINTS if f"es.{name}" not in EXAMPLES] == []


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"es": es, "np": np, "pd": pd, "xr": xr, "__name__": "example"}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted
    assert not outcome.failed


def test_the_index_is_current():
    assert (ROOT / "docs/api.md").read_text() == api.index(), "Run: python -m tests.manual.reference"


def test_the_site_builds_strictly(tmp_path):
    config = load_config(str(ROOT / "mkdocs.yml"), site_dir=str(tmp_path))
    assert config.strict
    config.plugins.on_startup(command="build", dirty=False)
    build(config)
    assert "exclude_radius" in (tmp_path / "reference/es.supereeg.html").read_text()
