"""Hosts with networks of their own, a Dask cluster on them, and a relay that can take S3 away."""

import json
import os
import shlex
import signal
import socket
import subprocess
import threading
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

from distributed import Client

HEAD = os.environ["ECOGSCALE_TEST_HEAD"]  # run.sh sets it, and without run.sh there is nothing to test.
# What a hub or a gateway passes on. Where a machine names OpenBLAS's kernels, others would round differently.
INHERITED = ["PATH", "PYTHONPATH", "LANG", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"]
LANE = 1 + int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_NUMBERS = count(2)


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind((HEAD, 0))
        return probe.getsockname()[1]


def shell(script):
    subprocess.run(["sh", "-ec", script], check=True)


class Host:
    """A name, an address and a temporary folder of its own. It lacks the folders that are `hidden`."""

    def __init__(self, name, hidden):
        number = next(_NUMBERS)
        self.name, self.hidden = name, hidden
        self.address, self.cable = f"10.77.{LANE}.{number}", f"cable{LANE}-{number}"
        self.processes = [subprocess.Popen(["unshare", "--net", "sleep", "infinity"], start_new_session=True)]
        self.network = f"/proc/{self.processes[0].pid}/ns/net"
        until(lambda: os.readlink(self.network) != os.readlink("/proc/self/ns/net"))
        shell(
            f"ip link add {self.cable} type veth peer name eth0 netns {self.processes[0].pid}\n"
            f"ip link set {self.cable} master hosts up\n"
            f"nsenter --net={self.network} sh -ec "
            f"'ip link set lo up; ip address add {self.address}/16 dev eth0; ip link set eth0 up'"
        )

    def start(self, command, environment, log):
        mounts = "".join(f"mount -t tmpfs none {shlex.quote(str(path))}; " for path in ["/mnt", *self.hidden])
        script = f"hostname {self.name}; {mounts} cd /mnt; HOME=/mnt TMPDIR=/mnt exec {shlex.join(command)}"
        entering = ["nsenter", f"--net={self.network}", "unshare", "--mount", "--uts", "sh", "-ec", script]
        with log.open("a") as file:
            process = subprocess.Popen(entering, env=environment, stderr=file, start_new_session=True)
        self.processes.append(process)
        return process

    def plug(self, is_in):
        shell(f"ip link set {self.cable} {'up' if is_in else 'down'}")

    def close(self):
        for process in self.processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


class Cluster:
    """A scheduler on one host, and workers on others."""

    def __init__(self, folder, environment):
        self.folder, self.hosts = folder, []
        self.environment = environment | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "20s"}
        self.faults = folder / "faults"
        self.faults.touch()

    def start(self, **variables):
        host = self.host("scheduler")
        self.address = f"tcp://{host.address}:8786"
        command = ["dask", "scheduler", "--host", self.address, "--no-dashboard"]
        host.start(command, self.environment | variables, self.folder / "scheduler.log")
        return self

    def host(self, name, hidden=()):
        self.hosts.append(Host(name, hidden))
        return self.hosts[-1]

    def worker(self, host, *, hidden=(), nanny=False, fault=None, **variables):
        host = self.host(host, hidden) if isinstance(host, str) else host
        command = [
            "dask",
            "worker",
            self.address,
            "--host",
            host.address,
            "--nthreads",
            "1",
            "--no-dashboard",
        ]
        command += [] if nanny else ["--no-nanny"]
        if fault:
            command += ["--preload", str(Path(__file__).with_name("faults.py"))]
            variables["FAULT"] = json.dumps({"count": str(self.faults), "times": 1} | fault)
        return host.start(command, self.environment | variables, self.folder / f"{host.name}.log")

    def await_workers(self, number):
        with Client(self.address, timeout=90, set_as_default=False) as client:
            client.wait_for_workers(number, timeout=90)

    def struck(self):
        """The processes at which a fault has gone off."""
        return [int(process) for process in self.faults.read_text().split()]

    def close(self):
        for host in self.hosts:
            host.close()


class Relay:
    """Stands in front of S3. While it is `away`, it drops every connection."""

    def __init__(self):
        self.away, self.listener = False, socket.create_server((HEAD, 0))
        self.url = f"http://{HEAD}:{self.listener.getsockname()[1]}"
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with suppress(OSError):
            while True:
                ends = self.listener.accept()[0], socket.create_connection(("127.0.0.1", 8333))
                for pair in (ends, ends[::-1]):
                    pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=pair, daemon=True).start()

    def _pass_on(self, source, sink):
        with source, suppress(OSError):
            try:
                while (data := source.recv(1 << 16)) and not self.away:
                    sink.sendall(data)
            finally:
                sink.shutdown(socket.SHUT_RDWR)

    def leave_for(self, seconds):
        self.away = True
        time.sleep(seconds)
        self.away = False
