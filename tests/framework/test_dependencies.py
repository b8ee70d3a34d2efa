"""No kept summary outlives a change in what it depends on."""

import importlib
import json
import re
import sys
import threading
from dataclasses import replace
from typing import Annotated

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import ecogscale as es
from ecogscale.framework.dependencies import dependency_key
from ecogscale.options.keys import by_content
from tests.builders import cohort_of, recording

HELPER = "def helper():\n    return {}\n"
# Each gives the value that is put in its braces, or in those of the module `helpers`.
PROGRAMS = {
    "a helper": HELPER + "def function():\n    return helper()",
    "a method": "class A:\n    def go(self):\n        return {}\nfunction = A().go",
    "a method's helper": "class A:\n    def go(self):\n        return self.v\n"
    "    v = property(lambda _: {})\nfunction = A().go",
    "a base class": "class B:\n    V = {}\nclass A(B):\n    def __call__(self):\n        return self.V\nfunction = A()",
    "a global": "BANDS = dict(a=[{}])\ndef function():\n    return [BANDS[k][0] for k in 'a'][0]",
    "a closure": "def make(band):\n    return lambda: band[0]\nfunction = make([{}, 8])",
    "a default": "def function(*, v=[{}]):\n    return v[0]",
    "a table": "import pandas as pd\nT = pd.DataFrame(dict(a=[{}], b=['x']))\n"
    "def function():\n    return T.a[0]",
    "an array": "import numpy as np\nA = np.zeros(9999)\nA[5000] = {}\ndef function():\n    return A.sum()",
    "a dataclass": "from dataclasses import dataclass\n@dataclass\nclass A:\n    v: int = {}\n"
    "def function():\n    return A().v",
    "an enum": "import enum\nclass A(enum.Enum):\n    V = {}\ndef function():\n    return A.V.value",
    "a cached helper": "import functools\n@functools.cache\n"
    + HELPER
    + "def function():\n    return helper()",
    "a compiled helper": "import numba\n@numba.njit\n"
    + HELPER
    + "def function():\n    return helper.py_func()",
    "a partial": "import functools\nfunction = functools.partial(max, [{}])",
    "a context manager": "import contextlib\n@contextlib.contextmanager\ndef c():\n    yield {}\n"
    "def function():\n    with c() as v:\n        return v",
    "another module": "import helpers\ndef function():\n    return helpers.helper()",
    "a late import": "def function():\n    from helpers import helper\n    return helper()",
    "a name that is looked up": "import helpers\ndef function(n='help'):\n    return getattr(helpers, n + 'er')()",
    "options' default": "import ecogscale as es\nclass O(es.Options):\n    v: int = {}\n"
    "def function():\n    return O().v",
}


@pytest.fixture
def cohort(tmp_path):
    events = pd.DataFrame({"onset": [1.0], "trial_type": "a"})
    cohort = es.Cohort.create(tmp_path / "c")
    cohort.add(recording(), patient="a", events=events)
    return cohort


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Gives the module `program`, as a new process would import it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(text, value, above=""):
        for name, code in {"helpers": HELPER, "program": text}.items():
            (tmp_path / f"{name}.py").write_text(above + code.format(value))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("program")

    yield write
    for name in ("helpers", "program"):
        sys.modules.pop(name, None)


def called(patient, call):
    return xr.Dataset({"value": call()})


@pytest.mark.parametrize("kind", PROGRAMS)
def test_an_edit_is_seen_and_nothing_else(cohort, tmp_path, written, kind, recwarn):
    for value, above in (
        (1, ""),
        (2, ""),
        (2, "# A comment.\nUNUSED = 3\n" * (kind != "a name that is looked up")),
    ):
        function = written(PROGRAMS[kind], value, above).function
        assert es.map_patients(called, cohort, summaries=tmp_path / "s", call=function)["a"]["value"] == value
    assert len(list(tmp_path.glob("s/sub-a/*"))) == 2
    assert not [warning for warning in recwarn if warning.category is es.EcogscaleWarning]


def test_arguments_of_any_kind_are_told_apart(tmp_path):
    class Options(es.Options):
        alpha: Annotated[float, es.Option(stage="pool")] = 0.05

    cohorts = [cohort_of(tmp_path / name, a=recording()) for name in "ab"]
    values = [
        1,
        1.0,
        True,
        "1",
        [1],
        (1,),
        {1},
        {1: 1},
        {"1": 1},
        np.ones(1),
        np.ones(1, int),
        np.sin,
        np.cos,
    ]
    values += [Options(), Options(alpha=0.01), xr.DataArray([1]), xr.DataArray([1], attrs={"a": 1}), *cohorts]
    values += [np.random.default_rng(0), np.random.default_rng(1)]
    keys = [dependency_key("", value) for value in values]
    assert len(set(keys)) == len(values)
    assert keys == [dependency_key("", value) for value in values]
    cohorts[1].add(recording(), patient="b")
    assert dependency_key("", cohorts[1]) not in keys


def test_a_log_that_is_only_written_does_not_count(tmp_path):
    calls, file = [], tmp_path / "calls.txt"

    def logging():
        calls.append(1)
        with open(file, "a") as first, file.open("a") as second:
            print(1, file=first or second)

    def reading():
        calls.append(len(calls))

    before = [dependency_key("", own) for own in (logging, reading, lambda: file.read_text())]
    logging()
    after = [dependency_key("", own) for own in (logging, reading, lambda: file.read_text())]
    assert list(map(str.__eq__, before, after)) == [True, False, False]


def test_a_library_counts_by_its_version(monkeypatch):
    from ecogscale.framework import dependencies

    before = dependency_key("", lambda: np.pi)
    monkeypatch.setattr(dependencies, "_library", dependencies._library.__wrapped__)
    assert dependency_key("", lambda: np.pi) == before
    monkeypatch.setattr(np, "__version__", "99")
    assert dependency_key("", lambda: np.pi) != before


def test_what_cannot_be_fingerprinted_is_named_and_computed_again(cohort, tmp_path):
    lock = threading.Lock()
    for _ in range(2):
        with pytest.warns(
            es.EcogscaleWarning, match="computed again each time: it depends on a _thread.lock"
        ):
            es.map_patients(called, cohort, summaries=tmp_path / "s", call=lambda: lock.locked())
    assert len(list(tmp_path.glob("s/sub-a/*"))) == 2


def test_a_plug_in_counts_by_its_code(cohort, tmp_path, written):
    text = "import helpers, xarray\ndef summarise(*_):\n    return xarray.Dataset(dict(v=helpers.helper()))"
    for value in (1, 2):
        analysis = es.Analysis("own", es.Options, written(text, value).summarise, lambda own, _: own["a"])
        assert analysis.run(cohort, summaries=tmp_path / "s")["v"] == value
    assert replace(analysis, pool=lambda own, _: -own["a"]).run(cohort, summaries=tmp_path / "s")["v"] == -2
    assert len(list(tmp_path.glob("s/sub-a/*"))) == 2


@pytest.mark.parametrize("named", ["atlas.hdr", "atlas.img"])
def test_an_image_counts_by_all_its_files(tmp_path, named):
    keys = []
    for label, shift in ((1, 0), (2, 0), (2, 1)):
        affine = nib.affines.from_matvec(np.eye(3), [shift, 0, 0])
        nib.Nifti1Pair(np.full((2, 2, 2), label, np.int16), affine).to_filename(tmp_path / "atlas.img")
        keys.append(repr(by_content(str(tmp_path / named))))
    assert len(set(keys)) == 3


def stored(patient):
    return xr.Dataset(
        {"onset": patient.events("a")["onset"].item(), "sfreq": patient.sessions["sfreq"].item()}
    )


@pytest.mark.parametrize("storage", ["local", "objects"])
def test_an_edit_with_zarr_is_seen_before_and_after_an_upgrade(cohort, tmp_path, storage):
    url = str(tmp_path / "d") if storage == "local" else f"memory://edits/{tmp_path.name}/d"
    cohort = cohort.save(url)

    def values():
        summary = es.map_patients(stored, cohort, summaries=tmp_path / "s")["a"]
        return summary["onset"].item(), summary["sfreq"].item()

    assert values() == (1, 250)
    for onset in (2.5, 3.5):
        events = zarr.open_group(f"{url}/sub-a/ses-1/events", mode="r+")
        events.attrs["table"] = json.loads(re.sub(r"\d\.\d", str(onset), json.dumps(events.attrs["table"])))
        assert values() == (onset, 250)
    es.upgrade(url)
    assert values() == (3.5, 250)
    zarr.open_group(f"{url}/sub-a/ses-1", mode="r+").attrs["sfreq"] = 500.0
    es.upgrade(url)
    assert values() == (3.5, 500)
