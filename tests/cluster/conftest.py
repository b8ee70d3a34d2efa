import os
import subprocess
import uuid
from contextlib import closing

import pytest

import ecogscale as es
from ecogscale.store.location import Location
from tests.cluster.network import Cluster, Relay
from tests.pipeline.conftest import Study

PATIENTS = list("1234")


class Command:
    """ecogscale in a process of its own, whose output goes to a file."""

    def __init__(self, words, folder, environment):
        self.log = folder / f"command-{uuid.uuid4().hex[:6]}.log"
        with self.log.open("w") as file:
            self.process = subprocess.Popen(words, cwd=folder, env=environment, stdout=file, stderr=file)

    @property
    def said(self):
        return self.log.read_text()

    def ended(self, status=0):
        """All that it said."""
        self.process.wait(timeout=420)
        assert status is None or self.process.returncode == status, self.said
        assert "Traceback" not in self.said, self.said
        return self.said


class Lab(Study):
    """A study of four patients that is run through the command, with S3 behind a relay."""

    def __init__(self, folder):
        folder.mkdir()
        super().__init__(folder)
        self.add("4")
        self.relay, self.commands = Relay(), []
        self.environment = os.environ | {"AWS_ENDPOINT_URL": self.relay.url}
        self.bucket = f"s3://lab/{uuid.uuid4().hex}"

    def on_s3(self):
        self.output = f"{self.bucket}/out"
        self.configure(output=self.output)

    def start(self, *words, program="ecogscale", folder=None, **variables):
        self.commands.append(
            Command([program, *map(str, words)], folder or self.folder, self.environment | variables)
        )
        return self.commands[-1]

    def start_run(self, cluster, *words, **variables):
        return self.start("run", self.config, "--scheduler", cluster.address, *words, **variables)

    def files(self):
        return Location.of(self.output).files()

    def tables(self):
        names = [name for name in self.files() if name.endswith(".tsv") and not name.startswith(".")]
        return {name: (Location.of(self.output) / name).read() for name in names}

    def last_summary(self):
        runs = Location.of(self.output) / "runs"
        return (
            runs / max(name for name in runs.children() if name[0].isdigit() and name.endswith(".json"))
        ).read_json()

    def assert_as_local(self, tables):
        assert (self.last_summary()["status"], self.last_summary()["missing"]) == ("ok", {})
        assert self.tables() == tables
        assert es.verify(self.output).empty

    def close(self):
        self.relay.listener.close()
        for command in self.commands:
            command.process.kill()


@pytest.fixture
def lab(tmp_path):
    with closing(Lab(tmp_path / "study")) as lab:
        yield lab


@pytest.fixture
def cluster(tmp_path, lab):
    with closing(Cluster(tmp_path, lab.environment)) as cluster:
        yield cluster.start()


@pytest.fixture(scope="session")
def local(tmp_path_factory):
    """The tables of a run in threads, on a local disk."""
    with closing(Lab(tmp_path_factory.mktemp("local") / "study")) as lab:
        lab.start("run", lab.config).ended()
        assert lab.last_summary()["status"] == "ok"
        assert len(lab.tables()) > 5
        return lab.tables()
