"""SLURM, SGE and Dask Gateway."""

import socket
import subprocess
from pathlib import Path

import pytest

from tests.cluster.network import HEAD, INHERITED, free_port, until

DEPLOY = Path(__file__).parents[2] / "deploy"


def queue(kind, more=""):
    """The recipe, at the size of this machine."""
    recipe = (DEPLOY / "slurm/cluster.toml").read_text().replace('"slurm"', f'"{kind}"')
    recipe = recipe.replace("cores = 4", "cores = 1").replace("workers = 40", "workers = 1")
    return f'{recipe.replace("4GB", "2GB")}interface = "hosts"\n{more}'


def left_behind(lab):
    return [*lab.folder.glob(".ecogscale-*"), *lab.output.glob(".locks/*")]


def test_the_slurm_recipe(lab, local):
    lab.configure(more=queue("slurm"))
    lab.start("--wait", DEPLOY / "slurm/run.sbatch", lab.config, program="sbatch").ended()
    assert "Start worker at" in "".join(path.read_text() for path in lab.folder.glob("slurm-*.out"))
    lab.assert_as_local(local)
    assert not left_behind(lab)


def test_sge(lab, local):
    lab.configure(more=queue("sge"))
    lab.start("run", lab.config).ended()
    lab.assert_as_local(local)
    assert not left_behind(lab)


def test_a_closed_queue_says_so_and_scancel_leaves_nothing(lab):
    lab.configure(more=queue("slurm", 'queue = "closed"'))
    job = lab.start("--parsable", DEPLOY / "slurm/run.sbatch", lab.config, program="sbatch").ended().strip()
    log = lab.folder / f"ecogscale-{job}.log"
    until(lambda: log.exists() and "Waiting for a worker" in log.read_text())
    assert "PENDING (PartitionDown)" in log.read_text()
    assert len(left_behind(lab)) == 2
    subprocess.run(["scancel", job], check=True)
    until(lambda: not left_behind(lab), 30)
    assert "interrupted" in str(lab.last_summary()["errors"])
    assert not subprocess.run(["squeue", "--noheader", "--partition=closed"], capture_output=True).stdout


GATEWAY = """
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.Proxy.address = "{head}:{port}"
c.ClusterConfig.scheduler_cmd = ["dask", "scheduler"]
c.ClusterConfig.worker_cmd = ["dask", "worker"]
c.UnsafeLocalBackend.clusters_directory = "{folder}"
c.UnsafeLocalBackend.inherited_environment = {inherited}
"""


@pytest.fixture
def gateway(lab, tmp_path):
    port, settings = free_port(), tmp_path / "gateway.py"
    settings.write_text(
        GATEWAY.format(head=HEAD, port=port, folder=tmp_path / "clusters", inherited=INHERITED)
    )
    server = lab.start("--config", settings, program="dask-gateway-server", folder=tmp_path)
    until(lambda: "server started" in server.said and socket.socket().connect_ex((HEAD, port)) == 0)
    yield f'[cluster]\nkind = "gateway"\naddress = "http://{HEAD}:{port}"\nworkers = 2\n'
    server.process.terminate()
    server.process.wait()


def test_a_gateway(lab, gateway, local):
    lab.configure(more=gateway + 'extra = { imag = "ours" }')
    assert "cannot start" in lab.start("run", lab.config).ended(1)
    lab.configure(more=gateway)
    lab.start("run", lab.config).ended()
    lab.assert_as_local(local)
