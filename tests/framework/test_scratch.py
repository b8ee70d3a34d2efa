"""The temporary folder for summaries that are too large to hold."""

from types import SimpleNamespace

import pytest

import ecogscale as es
from ecogscale.framework.scratch import temporary_summaries


def test_threads_and_local_workers_share_one_folder(client):
    with es.running(scheduler=client):
        on_workers = temporary_summaries()
    assert on_workers.root.url == temporary_summaries().root.url


def test_workers_elsewhere_get_none_and_the_user_is_told(monkeypatch):
    monkeypatch.setattr("distributed.get_worker", lambda: SimpleNamespace(address="tls://node7:4000"))
    with pytest.warns(es.EcogscaleWarning, match="a folder that the workers share"):
        assert temporary_summaries() is None
