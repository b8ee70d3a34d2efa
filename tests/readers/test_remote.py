"""Sources behind a URL: what is asked of them, and what is said when they cannot be read."""

import json
import os
import tempfile
from pathlib import Path
from threading import Thread

import dask
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import ecogscale as es
from ecogscale.readers.remote import scratch
from tests.builders import SPACE, names, noise, write_bids, write_edf
from tests.readers.test_in_place import ingest, numpy, samples

pytestmark = pytest.mark.filterwarnings("ignore::ecogscale.EcogscaleWarning")
LISTING = [("ListObjectsV2", "")]
BARE = {"patient": "01", "sfreq": 250, "units": "uV"}


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("suffix", "each"), [(".edf", 6), (".vhdr", 7)])
def test_a_first_ingest_asks_little_and_an_idle_one_only_for_a_listing(suffix, each, archive, cli):
    for patient in ("01", "02", "03"):
        write_bids(Path("bids"), patient, suffix=suffix)
    url = archive.upload("bids")
    cli("ingest", url, "c")
    assert len(archive.take_requests()) == 1 + 3 * each
    np.testing.assert_allclose(samples(), noise(), atol=1e-8)
    assert ingest(url) == ["unchanged"] * 3
    assert archive.take_requests() == LISTING
    write_bids(Path("bids"), "02", noise(seed=1), suffix=suffix)
    archive.upload("bids")
    assert ingest(url) == ["unchanged", "written", "unchanged"]
    assert {key.split("/")[1] for _, key in archive.take_requests() if key} == {"sub-02"}


def test_what_finding_had_to_read_is_not_read_again(archive):
    write_bids(Path("bids"), entities="task-rest_acq-one")
    pairs = {"name": ["A1-A2", "A2-A3", "A3-A4"]}
    differences = -np.diff(noise(), axis=0)
    write_bids(
        Path("bids"), "01", differences, entities="task-rest_acq-two", channels=pairs, iEEGReference="bipolar"
    )
    for file in Path("bids").rglob("*_space-*"):
        file.rename(str(file).replace(SPACE, "Other"))
    url = archive.upload("bids")
    assert ingest(url, prefer="bipolar") == ["written"]
    archive.take_requests()
    assert ingest(url, prefer="bipolar") == ["unchanged"]
    assert archive.take_requests() == LISTING
    write_bids(
        Path("new"),
        "01",
        noise(3, seed=5),
        entities="task-rest_acq-two",
        channels=pairs,
        iEEGReference="bipolar",
    )
    for file in Path("new").rglob("*_space-*"):
        file.unlink()
    archive.upload("new")
    assert ingest(url, prefer="bipolar").count("written") == 2  # It is no copy any more.


def test_workers_read_a_bucket(archive, client):
    write_bids(Path("bids"))
    url = archive.upload("bids")
    variables = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    client.run(lambda: os.environ.update(variables))  # The bound method would update a pickled copy.
    with client.as_current(), dask.config.set(scheduler=client):
        assert ingest(url, copy=False) == ["written"]
        np.testing.assert_allclose(samples(), noise(), atol=1e-8)
    assert archive.take_requests() == LISTING


def test_a_public_bucket_needs_no_credentials(archive, monkeypatch, cli):
    import s3fs

    write_bids(Path("bids"))
    url = archive.upload("bids", ACL="public-read")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, "absent")
    monkeypatch.setattr(s3fs.S3FileSystem, "_cache", {})
    assert "--anonymous" in cli("ingest", url, "c", status=1).err
    cli("ingest", url, "c", "--anonymous", "--no-copy")
    np.testing.assert_allclose(samples(), noise(), atol=1e-8)


@pytest.mark.parametrize("place", ["s3://no-such-bucket/bids", "s3://bucket/absent", "nothing://a/b"])
def test_a_url_that_leads_nowhere_is_named(place, s3, cli):
    assert place in cli("ingest", place, "c", status=1).err
    assert not Path("c").exists()


@pytest.mark.parametrize(
    "url",
    [
        "s3://key:hun/ter2@bucket/bids",
        "http://hunter2@{mock}/a.edf",
        "http://{mock}/a.edf?X-Amz-Signature=hunter2",
        "simplecache::s3://key:hunter2@bucket/bids",
    ],
)
def test_credentials_in_a_url_are_refused_and_not_repeated(url, s3, cli):
    url = url.format(mock=os.environ["AWS_ENDPOINT_URL"].removeprefix("http://"))
    Path("study.toml").write_text(f'output = "out"\n[ingest]\nsource = {json.dumps(url)}\n')
    for command in (
        ("ingest", url, "c"),
        ("ingest", "a.edf", "c", "--events", url),
        ("run", "study.toml"),
    ):
        printed = cli(*command, status=1)
        assert "credentials" in printed.err
        assert "ter2" not in printed.err + printed.out
    assert [path.name for path in Path().iterdir()] == ["study.toml"]


def test_the_scratch_folder_keeps_to_its_limit(archive, monkeypatch, tmp_path):
    for name in ("in", "scratch"):
        Path(name).mkdir()
    size = numpy(Path("in")).stat().st_size
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.setattr(scratch, "_copies", {})
    monkeypatch.setenv(scratch.LIMIT_VARIABLE, str(1.5 * size / 1e9))
    for name in ("a", "b"):
        assert ingest(f"{archive.upload('in', name)}/a.npy", name, **BARE) == ["written"]
        assert [file.stat().st_size for file in Path("scratch").rglob("*.npy")] == [size]
        assert [operation for operation, _ in archive.take_requests()].count("GetObject") == 1
    assert_array_equal(samples("a"), samples("b"))
    monkeypatch.setenv(scratch.LIMIT_VARIABLE, "1e-6")
    [refusal] = ingest(f"{archive.url}/a/a.npy", **BARE)
    assert f"{archive.url}/a/a.npy must be copied" in refusal
    assert scratch.LIMIT_VARIABLE in refusal


def test_tables_by_url_and_another_file_system():
    import fsspec

    stem = write_bids(Path("bids"))
    memory = fsspec.filesystem("memory")
    memory.pipe_file("/tables/a.edf", Path(f"{stem}_ieeg.edf").read_bytes())
    memory.pipe_file("/tables/contacts.csv", b"name,x,y,z\nA1,21,2,3\nA2,24,5,6\nA3,27,8,9\nA4,30,11,12\n")
    options = {"patient": "01", "electrodes": "memory://tables/contacts.csv", "copy": False}
    assert [ingest("memory://tables/a.edf", **options) for _ in range(2)] == [["written"], ["unchanged"]]
    assert es.Cohort.open("c").recording("01")["x"].values.tolist() == [21, 24, 27, 30]
    np.testing.assert_allclose(samples(), noise(), atol=1e-8)
    memory.rm("/tables", recursive=True)


@pytest.mark.parametrize("sends_ranges", [True, False])
def test_one_file_over_http(sends_ranges, tmp_path):
    from werkzeug.exceptions import NotFound
    from werkzeug.serving import make_server
    from werkzeug.utils import send_file

    file = write_edf(tmp_path / "a.edf", noise(samples=100_000), 250, names())

    def serve(request, respond):
        found = request["PATH_INFO"] == "/a.edf"
        return (send_file(file, request, conditional=sends_ranges) if found else NotFound())(request, respond)

    server = make_server("127.0.0.1", 0, serve, threaded=True)
    Thread(target=server.serve_forever, daemon=True).start()
    try:
        outcomes = [
            ingest(f"http://127.0.0.1:{server.port}/a.edf", patient="01", copy=False)[0] for _ in "12"
        ]
        if sends_ranges:
            assert outcomes == ["written", "unchanged"]
            np.testing.assert_allclose(samples(), noise(samples=100_000), atol=1e-8)
        else:
            assert "does not send parts of a file" in outcomes[0]
    finally:
        server.shutdown()
