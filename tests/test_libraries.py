"""What we take from libraries that promise nothing about it. If one of these fails, that library has changed."""

import importlib

import pytest

from tests.readers.test_vendors import neuralynx


def test_neo_reads_a_neuralynx_header_into_the_keys_that_we_use(tmp_path):
    from neo.rawio.neuralynxrawio.nlxheader import NlxHeader

    header = NlxHeader(str(next(neuralynx(tmp_path).glob("*.ncs"))), props_only=True)
    wanted = {"channel_names", "bit_to_microVolt", "sampling_rate", "input_inverted"}
    assert wanted <= set(header), "Neo's NlxHeader has changed: mend readers/vendors/neuralynx.py."


@pytest.mark.parametrize(
    ("module", "names", "user"),
    [
        ("typer._click", ("Context", "HelpFormatter"), "cli/app.py"),
        ("xarray.core.indexing", ("explicit_indexing_adapter", "LazilyIndexedArray"), "store/sliced.py"),
    ],
)
def test_a_name_without_a_public_home_is_still_there(module, names, user):
    lacking = [name for name in names if not hasattr(importlib.import_module(module), name)]
    assert not lacking, f"{module} no longer has {lacking}: mend {user}."
