"""Real schedulers, workers and object stores, all on loopback."""

import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml
from distributed import Security

from ecogscale.cluster.options import ClusterOptions
from ecogscale.cluster.queues import job_cluster

pytestmark = pytest.mark.slow

DEPLOY = Path(__file__).parents[2] / "deploy"
BIN = Path(sys.executable).parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, s3):
    """A scheduler and two workers over TLS, each a process of its own; gives its [cluster] table."""
    folder = tmp_path_factory.mktemp("tls")
    keys = Security.temporary()
    address = f"tls://127.0.0.1:{free_port()}"
    (folder / "cert.pem").write_text(keys.tls_ca_file)
    (folder / "key.pem").write_text(keys.tls_client_key)
    common = ["--tls-ca-file", "cert.pem", "--tls-cert", "cert.pem", "--tls-key", "key.pem", "--no-dashboard"]
    common += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny"]
    processes = [
        subprocess.Popen([BIN / "dask", *command, *common], cwd=folder, stderr=subprocess.DEVNULL)
        for command in (["scheduler", "--host", address], worker, worker)
    ]
    files = {"tls_ca": "cert.pem", "tls_cert": "cert.pem", "tls_key": "key.pem"}
    yield f'[cluster]\naddress = "{address}"\n' + "".join(f'{k} = "{folder / v}"\n' for k, v in files.items())
    for process in processes:
        process.kill()
        process.wait()


def test_over_tls_equals_the_local_result(study, cluster, undisturbed):
    study.configure(more=cluster)
    study.run()
    np.testing.assert_array_equal(study.numbers(), undisturbed)


def test_on_s3_equals_the_local_result(study, cluster, s3, undisturbed, monkeypatch):
    monkeypatch.setattr("ecogscale.pipeline.rotation.ROUTINE_BYTES", 1)  # One group will do, as moto is slow.
    study.configure(output=f"{s3}/study", more=cluster, estimator="distance")
    study.run()
    study.configure(output=f"{s3}/study", more=cluster)
    assert study.run() == {"supereeg": 1}
    np.testing.assert_array_equal(study.numbers(f"{s3}/study"), undisturbed)


@pytest.mark.parametrize(
    ("kind", "directive"), [("slurm", "#SBATCH -p fast"), ("pbs", "#PBS -q fast"), ("sge", "#$ -q fast")]
)
def test_job_scripts_use_tls_and_one_thread_a_worker(kind, directive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipe = tomllib.loads((DEPLOY / "slurm/cluster.toml").read_text())["cluster"]
    extra = {"scheduler_options": {"host": "127.0.0.1"}}
    with job_cluster(ClusterOptions(**recipe | {"kind": kind, "queue": "fast", "extra": extra})) as cluster:
        script = cluster.job_script()
    for part in (
        directive,
        "tls://127.0.0.1",
        "--tls-key",
        "--nthreads 1",
        "--nworkers 4",
        "export OMP_NUM_THREADS=1",
    ):
        assert part in script
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0


def test_the_jupyterhub_image_is_from_the_registry_that_is_kept_up():
    assert "FROM quay.io/jupyter/minimal-notebook:" in (DEPLOY / "jupyterhub/Dockerfile").read_text()


def test_no_recipe_exposes_a_scheduler():
    compose = yaml.safe_load((DEPLOY / "docker/compose.yaml").read_text())
    assert compose["networks"]["cluster"]["internal"]
    assert all(
        "ports" not in service and service["networks"] == ["cluster"]
        for service in compose["services"].values()
    )
    dask, job, policy = yaml.safe_load_all((DEPLOY / "kubernetes/ecogscale.yaml").read_text())
    pods = dask["spec"]["scheduler"], dask["spec"]["worker"], job["spec"]["jobTemplate"]["spec"]["template"]
    assert all(pod["metadata"]["labels"] == policy["spec"]["podSelector"]["matchLabels"] for pod in pods)
    assert dask["spec"]["scheduler"]["service"]["type"] == "ClusterIP"
    assert "PrivateNetwork=yes" in (DEPLOY / "systemd/ecogscale.service").read_text()
