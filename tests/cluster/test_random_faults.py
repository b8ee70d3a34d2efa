"""A seeded sequence of killed, stalled and cut-off workers and of outages, while a run goes on."""

import random
import signal
import time

import pytest

import ecogscale as es
from tests.cluster.network import until

FAULTS = ["kill", "stall", "cut", "outage"]


@pytest.mark.parametrize("seed", range(2))
def test_a_run_ends_with_the_local_tables_or_a_true_error(lab, cluster, local, seed):
    chance = random.Random(seed)
    lab.on_s3()
    hosts = [cluster.host(name) for name in ("node1", "node2")]
    workers = [cluster.worker(host) for host in hosts]
    run = lab.start_run(cluster)
    until(lambda: any(".begun" in name for name in lab.files()))
    for fault in chance.sample(FAULTS * 2, 8):
        time.sleep(chance.uniform(0, 3))
        which, seconds = (
            chance.randrange(2),
            chance.choice([2, 4, 25]),
        )  # The scheduler gives a worker up after 20.
        if run.process.poll() is not None:
            break
        if fault == "kill":
            workers[which].kill()
            workers[which].wait()
        elif fault == "stall":
            workers[which].send_signal(signal.SIGSTOP)
            time.sleep(seconds)
            workers[which].send_signal(signal.SIGCONT)
        elif fault == "cut":
            hosts[which].plug(False)
            time.sleep(seconds)
            hosts[which].plug(True)
        else:
            lab.relay.leave_for(seconds)
        workers = [
            own if own.poll() is None else cluster.worker(host)
            for host, own in zip(hosts, workers, strict=True)
        ]
    cluster.worker("spare")
    run.ended(None)
    if run.process.returncode:
        summary = lab.last_summary()
        assert all("dying" in why for why in (summary["missing"] | summary["errors"]).values()), run.said
        assert es.verify(lab.output).empty
        lab.start_run(cluster).ended()
    lab.assert_as_local(local)
