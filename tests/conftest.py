import gc
import os
from pathlib import Path
from threading import Thread
from unittest import mock

import dask
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from ecogscale.cli import main

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# The files that take longest. They start first, so that no process is left to finish one alone.
LONGEST = (
    "report/test_page.py",
    "manual/test_examples.py",
    "manual/test_docstrings.py",
    "pipeline/test_clusters.py",
    "pipeline/test_mishaps.py",
    "sources/test_analysis.py",
    "stimulation/test_analysis.py",
    "store/test_upgrade.py",
    "release/test_run_folders.py",
    "pipeline/test_incremental.py",
    "pipeline/test_faults.py",
    "sources/test_forward.py",
    "calibration/test_suite.py",
    "pipeline/test_any_history.py",
)


def pytest_configure(config):
    config.option.loadscopereorder = False  # Or xdist would order the files by their number of tests.
    gc.set_threshold(50_000)  # With so many libraries loaded, each full collection takes a second.
    # The test processes share the cores, so their idle threads must sleep and not spin.
    os.environ.update(OMP_WAIT_POLICY="passive", OPENBLAS_THREAD_TIMEOUT="4")
    # Set before any worker starts, so that none which lacks S3's keys asks the machine's metadata service.
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(items):
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
    ranks = {Path(__file__).parent / name: rank for rank, name in enumerate(LONGEST)}
    items.sort(key=lambda item: ranks.get(item.path, len(ranks)))
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("ECOGSCALE_TEST_DATA")
    if not folder:
        pytest.skip("ECOGSCALE_TEST_DATA does not name a folder of real recordings")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk():
    """The tests of flushing watch for the call, so none needs its effect."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: None)
        yield


@pytest.fixture
def no_compute():
    """A context in which any Dask computation fails the test."""

    def refuse(*_args, **_options):
        pytest.fail("something was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture
def no_pictures():
    """A context in which reports have their text and tables alone, since drawing takes most of their time."""
    return lambda: mock.patch.multiple(
        "ecogscale.drawing.section.Section", **dict.fromkeys(("picture", "points", "slices"), mock.DEFAULT)
    )


@pytest.fixture
def cli(capsys):
    """Run a command in this process, check its exit status, and give what it printed."""

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as exit_:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert exit_.value.code == status, printed.err
        assert "Traceback" not in printed.err
        assert "may be a bug" not in printed.err
        return printed

    return run


@pytest.fixture(scope="session")
def client():
    from distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, **options) as started:
        yield started


@pytest.fixture(scope="session")
def s3():
    from moto.server import create_backend_app
    from werkzeug.serving import WSGIRequestHandler, make_server

    class Handler(WSGIRequestHandler):
        disable_nagle_algorithm = True  # Or each reply waits for an acknowledgement.

        def log_request(self, *_):
            pass

    # S3 alone, since moto's own server searches through all of its services for each request.
    server = make_server("127.0.0.1", 0, create_backend_app("s3"), threaded=True, request_handler=Handler)
    Thread(target=server.serve_forever, daemon=True).start()
    variables = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        import s3fs

        s3fs.S3FileSystem().mkdir("bucket")
        yield "s3://bucket"
    server.shutdown()
