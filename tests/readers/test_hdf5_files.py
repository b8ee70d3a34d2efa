"""NWB's series, electrodes and invalid times; and damaged NWB files and brain objects."""

import datetime
import shutil
import time
import tracemalloc

import h5py
import numpy as np
import pytest

import ecogscale as es
from ecogscale.errors import InputError
from ecogscale.readers.registry import open_signal_file
from tests.builders import noise, positions
from tests.readers.test_time import gaps, ingested

pytestmark = pytest.mark.filterwarnings("ignore::ecogscale.EcogscaleWarning")


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    import pynwb

    folder = tmp_path_factory.mktemp("hdf5")
    file = pynwb.NWBFile("a session", "id", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    group = file.create_electrode_group("A", "a shaft", "MTL", file.create_device("amplifier"))
    for _ in range(6):
        file.add_electrode(group=group, location="CA1")
    for name, rows, timing in (
        ("wide", [2, 3, 4, 5], {"timestamps": 10 + np.arange(1000) / 250}),
        ("narrow", [4, 0], {"starting_time": 10.0, "rate": 250.0}),
    ):
        region = file.create_electrode_table_region(rows, name)
        data = noise()[: len(rows)].T
        file.add_acquisition(
            pynwb.ecephys.ElectricalSeries(name=name, data=data, electrodes=region, **timing)
        )
    file.add_invalid_time_interval(
        11.0, 12.0, tags=["no artefact seen"], timeseries=list(file.acquisition.values())
    )
    file.add_invalid_time_interval(13.0, 13.2, tags=["pop"], timeseries=[file.acquisition["narrow"]])
    file.add_epoch(10.2, 10.4, tags=["rest", "BAD_move"])
    with pynwb.NWBHDF5IO(folder / "a.nwb", "w") as writer:
        writer.write(file)
    with h5py.File(folder / "a.bo", "w") as brain:
        brain["data"], brain["locs"], brain["sample_rate"] = noise().T * 1e6, positions(), [250.0]
        brain["sessions/values"] = np.arange(1000) // 600
    return folder


def test_series_keep_their_electrodes_and_invalid_times(originals, tmp_path):
    path = shutil.copy(originals / "a.nwb", tmp_path / "a.nwb")
    wide = ingested(path)
    assert (wide.channels["name"].tolist(), gaps(wide)) == (["A3", "A4", "A5", "A6"], [[50, 100], [250, 500]])
    narrow = ingested(path, series="narrow")
    assert narrow.channels["name"].tolist() == ["A5", "A1"]
    assert gaps(narrow) == [[50, 100], [250, 500], [750, 800]]
    refusal = es.ingest(path, tmp_path / "other", patient="01", series="narow")["notes"][0]
    assert "/acquisition/narrow, /acquisition/wide" in str(refusal)


def damage(file, rng):
    """Replace one array or attribute by something of another kind or size."""
    nodes = []
    file.visit(lambda name: None if name.startswith(("spec", "general/dev")) else nodes.append(name))
    name = nodes[rng.integers(len(nodes))]
    junk = [0, -1, np.nan, 1e308, "text", [], [0, 0], np.zeros(1000), np.full(4, 99), np.ones((2, 2, 2))]
    value, attrs, how = junk[rng.integers(len(junk))], dict(file[name].attrs), rng.integers(5)
    if how == 0 and attrs:
        file[name].attrs[rng.choice(list(attrs))] = value
        return
    del file[name]
    if how == 1:
        file.create_dataset(name, (10**11,), "f8", chunks=(1024,)).attrs.update(attrs)
    elif how > 2:
        file.create_dataset(name, data=value).attrs.update(attrs)


@pytest.mark.parametrize(("name", "rounds"), [("a.nwb", 40), ("a.bo", 40)])
@pytest.mark.slow
def test_any_damage_is_read_or_refused(originals, tmp_path, name, rounds):
    rng, refused = np.random.default_rng(0), 0
    tracemalloc.start()
    try:
        for _ in range(rounds):
            path = shutil.copy(originals / name, tmp_path / name)
            with h5py.File(path, "r+") as file:
                damage(file, rng)
            if rng.random() < 0.1:
                path.write_bytes(path.read_bytes()[: rng.integers(path.stat().st_size)])
            began = time.process_time()
            try:
                signal = open_signal_file(path, None).signal
                assert signal.read(0, 1).shape == (signal.shape[0], 1)
            except InputError:
                refused += 1
            assert time.process_time() - began < 10
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
    assert 0 < refused < rounds
