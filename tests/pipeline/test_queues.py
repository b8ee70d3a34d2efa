"""Job queues, played by scripts on the PATH. The scheduler is on loopback."""

import os
import shlex
import signal
import subprocess
import sys
import warnings
from contextlib import ExitStack, suppress
from itertools import pairwise
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster

import ecogscale as es
from ecogscale.cluster import computing, queue_listing, queue_watch, running_on
from ecogscale.cluster.backends import connect
from ecogscale.cluster.options import ClusterOptions
from ecogscale.cluster.queues import job_cluster
from ecogscale.errors import ClusterError, EcogscaleWarning

ODD_NAME = "a b;$HOME 'c' `d` &"
REFUSE = "echo 'error: Invalid account or partition' >&2; exit 1"


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Gives a function that writes a stand-in. No real queue's commands can be found."""
    folder, work = tmp_path / "bin", tmp_path / ODD_NAME
    folder.mkdir()
    work.mkdir()
    monkeypatch.chdir(work)
    path = os.environ["PATH"]
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setattr(computing, "_POLL_SECONDS", 0.05)

    def write(name, body):
        (folder / name).write_text(f"#!/bin/bash\nPATH={shlex.quote(path)}\n{body}\n")
        (folder / name).chmod(0o755)

    with dask.config.set({"distributed.adaptive.interval": "20ms"}):
        yield write


def backend(kind="slurm", extra=None, **keys):
    return ClusterOptions(
        kind=kind, extra={"scheduler_options": {"host": "127.0.0.1"}} | (extra or {}), **keys
    )


def script_of(kind="slurm", extra=None, **keys):
    with job_cluster(backend(kind, extra, **keys)) as cluster:
        return cluster.job_script()


def compute(cluster):
    with running_on(cluster):
        return dask.delayed(abs)(-1).compute()


def test_a_refused_job_ends_the_run_with_the_queues_message(study, command, cli):
    command("sbatch", REFUSE)
    study.configure(more='[cluster]\nkind = "slurm"\nextra.scheduler_options.host = "127.0.0.1"')
    shown = cli("run", study.config, status=1).err
    assert "sbatch refused a job: error: Invalid account or partition" in shown
    assert "Traceback" not in shown
    assert not list(Path.cwd().iterdir())  # The keys are gone.


@pytest.mark.parametrize(
    ("kind", "body", "message"),
    [
        ("pbs", REFUSE, "qsub refused a job: error: Invalid account"),
        ("sge", None, "qsub is not on the PATH"),
        ("sge", "echo closed for repairs", "qsub gave no job number: closed for repairs"),
    ],
)
def test_a_job_that_cannot_be_submitted_is_an_error(command, kind, body, message):
    if body:
        command("qsub", body)
    with pytest.raises(ClusterError, match=message):
        compute(backend(kind, cores=2))


def test_jobs_that_die_at_once_are_tried_a_few_times(command):
    command("sbatch", 'bash "$1" >/dev/null 2>&1; echo >> submitted; echo Submitted batch job 7')
    with pytest.raises(ClusterError, match="job 7 ended with exit status 3"):
        compute(backend(extra={"job_script_prologue": "exit 3"}, workers=1))
    assert Path("submitted").read_text().count("\n") == queue_watch.MOST_ROUNDS


def test_jobs_that_vanish_from_the_queue_end_the_run(command, monkeypatch):
    monkeypatch.setattr(queue_watch, "LIST_SECONDS", 0)
    command("sbatch", "echo Submitted batch job 7")
    command("squeue", "echo 6")
    with pytest.raises(ClusterError, match="job 7 was dropped by the queue"):
        compute(backend())


def test_a_job_that_waits_keeps_its_place_and_outlives_refusals(command, monkeypatch):
    """The one job that is accepted waits for many polls, and then runs from a folder with an odd name."""
    monkeypatch.setattr(queue_watch, "LIST_SECONDS", 0)
    command("sbatch", f'mkdir taken 2>&- || {{ {REFUSE}; }}; cp "$1" job; echo Submitted batch job 7')
    start = "setsid bash job >log 2>&1 & echo $! > pid"
    command("squeue", f'echo >> polls; if [ "$(wc -l < polls)" = 20 ]; then {start}; fi; echo 7')
    command("scancel", "touch cancelled")
    extra = {"worker_extra_args": "--host 127.0.0.1", "nanny": False, "local_directory": os.getcwd()}
    monkeypatch.setattr("distributed.deploy.Adaptive.target", two_workers)
    try:
        with running_on(backend(extra=extra)):
            with pytest.warns(EcogscaleWarning, match="goes on.*Invalid account"):
                assert dask.delayed(os.getenv)("NUMBA_NUM_THREADS").compute() == "1"
            assert not Path("cancelled").exists()
        assert Path("cancelled").exists()
    finally:
        with suppress(OSError):
            os.killpg(int(Path("pid").read_text()), signal.SIGKILL)


async def two_workers(_adaptive):
    return 2


def test_a_waiting_job_of_several_workers_is_not_given_back_for_being_too_large(command):
    command("sbatch", "echo Submitted batch job 7")
    with ExitStack() as stack:
        with pytest.warns(EcogscaleWarning, match="at most 8 and not 10"):
            cluster = connect(stack, backend(cores=4, workers=10)).cluster
        adaptive = cluster._adaptive
        assert (cluster.sync(adaptive.safe_target), adaptive.maximum) == (4, 8)


@pytest.mark.parametrize(
    ("kind", "listed"),
    [
        ("sge", "job-ID prior name user state\n---\n 7 0.5 ecogscale me qw 1/1\n 8 0.5 ecogscale me Eqw 1/1"),
        ("pbs", "head:\n7.head me q eco -- 1 1 4gb 04:00 Q --\n8.head me q eco 5 1 1 4gb 04:00 C 00:01"),
    ],
)
def test_a_listed_job_that_will_never_run_is_not_live(command, kind, listed):
    command("qstat", f"echo '{listed}'")
    assert queue_listing.live_jobs(kind).keys() == {"7"}
    command("qstat", "exit 1")
    assert queue_listing.live_jobs(kind) is None


@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge"])
def test_paths_in_a_job_script_stay_text(command, monkeypatch, kind):
    python, logs = Path.cwd() / "my python", Path.cwd() / "my logs"
    python.write_text('#!/bin/bash\nprintf "%s\\n" "$@"\n')
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    extra = {"log_directory": str(logs), "local_directory": "$SCRATCH/my work;(1)"}
    with job_cluster(backend(kind, extra)) as cluster:
        script = cluster.job_script()
        ran = subprocess.run(
            ["/bin/bash", "-c", script], capture_output=True, text=True, env={"SCRATCH": "/s t"}
        )
        words = ran.stdout.splitlines()
        values = dict(pairwise(words))
        assert "PRIVATE KEY" in Path(values["--tls-key"]).read_text()
        assert Path(values["--tls-cert"]).is_file()
        assert Path(values["--tls-ca-file"]).is_file()
    assert values["--local-directory"] == "/s t/my work;(1)"
    [output] = [
        shlex.split(line)[2:] for line in script.splitlines() if line.startswith("#") and " -o " in line
    ]
    assert len(output) == 1
    assert output[0].startswith(f"{logs}/")


def test_sge_jobs_ask_for_memory_and_cores_unless_the_user_does(command):
    lines = script_of("sge", {"resource_spec": "arch=lx-amd64"}, cores=4, memory="2GiB").splitlines()
    assert {"#$ -l mem_free=2048M", "#$ -pe smp 4", "#$ -l arch=lx-amd64", "#$ -S /bin/bash"} <= set(lines)
    own = script_of("sge", {"resource_spec": "h_vmem=9G", "job_extra_directives": "-pe omp 4"}, cores=4)
    assert ("#$ -pe omp 4" in own, "smp" in own, "mem_free" in own) == (True, False, False)


def test_lists_may_be_strings_and_add_to_ours(command):
    extra = {"job_script_prologue": "module load a\nmodule load b", "env_extra": "source env"}
    extra |= {
        "worker_extra_args": "--lifetime 1h",
        "job_extra_directives": "--qos=x",
        "job_directives_skip": "--mem",
    }
    script = script_of(extra=extra)
    wanted = {"module load a", "module load b", "source env", "#SBATCH --qos=x", "export OMP_NUM_THREADS=1"}
    assert wanted | {"#SBATCH -n 1"} <= set(script.splitlines())
    assert ("--lifetime 1h" in script, "--no-dashboard" in script, "--mem=" in script) == (True, True, False)
    with dask.config.set({"jobqueue.slurm.job-script-prologue": ["module load site"]}):
        assert "module load site" in script_of()


def test_extra_cannot_switch_off_tls_or_overrule_a_key_in_silence(command):
    with pytest.warns(EcogscaleWarning) as caught:
        script = script_of(extra={"security": False, "protocol": "tcp://", "queue": "b"}, queue="a")
    said = " ".join(str(warning.message) for warning in caught)
    assert all(f"extra.{name} " in said for name in ("security", "protocol", "queue"))
    assert "tls://127.0.0.1" in script
    assert "#SBATCH -p b" in script


@pytest.mark.parametrize(
    ("cluster", "unused"),
    [
        (ClusterOptions(memory="2GB"), "memory"),
        (ClusterOptions(kind="local", workers=2, queue="a", extra={"processes": False}), "queue, extra"),
        (
            ClusterOptions(kind="slurm", tls_ca=__file__, tls_cert=__file__, tls_key=__file__),
            "tls_ca, tls_cert, tls_key",
        ),
        (ClusterOptions(kind="scheduler", workers=2, address="tcp://127.0.0.1:1"), "workers"),
        (ClusterOptions(kind="gateway", cores=2), "cores"),
    ],
)
def test_a_key_that_a_kind_does_not_use_is_named(cluster, unused):
    with pytest.warns(EcogscaleWarning, match=f"does not use {unused}:"), running_on(cluster):
        pass


def test_keys_that_take_effect_raise_no_warning(command):
    cluster = backend("sge", workers=8, cores=4, memory="2GB", queue="a", account="b", walltime="1:00:00")
    with warnings.catch_warnings():
        warnings.simplefilter("error", EcogscaleWarning)
        with running_on(cluster), job_cluster(cluster):
            assert cluster.overruled(2, None) == ClusterOptions(kind="local", workers=2, memory="2GB")


def test_a_scheduler_that_goes_away_is_the_clusters_fault():
    hidden = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "300ms"}),
        LocalCluster(n_workers=0, host="127.0.0.1", protocol="tcp", **hidden) as cluster,
        Client(cluster.scheduler_address, set_as_default=False) as client,
        es.running(scheduler=client),
    ):
        cluster.loop.add_callback(cluster.loop.call_later, 0.3, cluster.scheduler.close)
        with pytest.raises(ClusterError, match="no longer answers"):
            dask.delayed(abs)(-1).compute()
