"""A notebook's kernel, reached through JupyterHub as a browser reaches it."""

import json
import time
import uuid
from contextlib import closing, suppress

import pytest
import requests
import websocket

from tests.cluster.network import INHERITED, free_port, until

TOKEN = "a-token-for-this-test-alone"
HUB = """
c.JupyterHub.bind_url = "http://127.0.0.1:{ports[0]}"
c.JupyterHub.hub_bind_url = "http://127.0.0.1:{ports[1]}"
c.ConfigurableHTTPProxy.api_url = "http://127.0.0.1:{ports[2]}"
c.JupyterHub.authenticator_class = "dummy"
c.JupyterHub.spawner_class = "simple"
c.Authenticator.allowed_users = {{"ada"}}
c.JupyterHub.api_tokens = {{"{token}": "ada"}}
c.SimpleLocalProcessSpawner.home_dir_template = "{home}"
c.Spawner.http_timeout = 90
c.Spawner.env_keep = {inherited}
c.Spawner.args = [
    "--allow-root",
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
]
"""


class Notebook:
    def __init__(self, address):
        self.session = requests.Session()
        self.session.headers["Authorization"] = f"token {TOKEN}"
        until(lambda: self._answers("post", f"http://{address}/hub/api/users/ada/server"))
        kernels = f"{address}/user/ada/api/kernels"
        until(lambda: self._answers("get", f"http://{kernels}"))
        self.kernel = f"{kernels}/{self.session.post(f'http://{kernels}').json()['id']}"
        header = [f"Authorization: token {TOKEN}"]
        self.channels = websocket.create_connection(
            f"ws://{self.kernel}/channels", header=header, timeout=120
        )

    def _answers(self, method, url):
        time.sleep(0.3)
        with suppress(requests.ConnectionError):
            return self.session.request(method, url, allow_redirects=False).status_code in (200, 201, 202)

    def begin(self, code):
        self.cell = uuid.uuid4().hex
        header = {"msg_id": self.cell, "msg_type": "execute_request", "session": "test", "version": "5.3"}
        content = {"code": code, "silent": False, "stop_on_error": False}
        message = {
            "header": header,
            "parent_header": {},
            "metadata": {},
            "content": content,
            "channel": "shell",
        }
        self.channels.send(json.dumps(message))

    def outputs(self):
        """The content of all that the cell sends, until it ends."""
        contents, deadline = [], time.monotonic() + 180
        while not contents or contents[-1].get("execution_state") != "idle":
            assert time.monotonic() < deadline, contents[-3:]
            message = json.loads(self.channels.recv())
            if message["parent_header"].get("msg_id") == self.cell and message["msg_type"] != "execute_input":
                contents.append(message["content"])
        return contents

    def run(self, code):
        self.begin(code)
        return self.outputs()

    def interrupt(self):
        self.session.post(f"http://{self.kernel}/interrupt").raise_for_status()

    def close(self):
        self.channels.close()


@pytest.fixture
def notebook(lab, tmp_path):
    ports, settings = [free_port() for _ in range(3)], tmp_path / "hub.py"
    settings.write_text(HUB.format(ports=ports, token=TOKEN, home=lab.folder, inherited=INHERITED))
    hub = lab.start("--config", settings, program="jupyterhub", folder=tmp_path)
    with closing(Notebook(f"127.0.0.1:{ports[0]}")) as notebook:
        yield notebook
    hub.process.terminate()
    hub.process.wait()


ENDLESS = """
def endless(patient, begun=os.path.abspath("begun")):
    open(begun, "w").close()
    for _ in range(6000):
        time.sleep(0.01)
es.map_patients(endless, es.simulate.Field().cohort(8, duration=1))
"""
BRIEF = "len(es.map_patients(lambda _: xr.Dataset(), es.simulate.Field().cohort(2, duration=1)))"


def test_a_notebook(lab, cluster, notebook, local):
    notebook.run("import os, time, distributed, requests, xarray as xr, ecogscale as es")
    assert "Cohort.open('cohort.zarr')" in str(notebook.run("es.Cohort('cohort.zarr')")).replace("\\'", "'")
    notebook.run("es.pipeline.run('study.toml');")
    lab.assert_as_local(local)

    cluster.worker("node1")
    cluster.await_workers(1)
    for setting in ("", f"client = distributed.Client('{cluster.address}')"):
        notebook.run(setting)
        outputs = notebook.run(BRIEF)
        assert "/2" in str(outputs)
        assert "/?" not in str(outputs)
        assert not [content for content in outputs if content.get("name") == "stderr" or "ename" in content]

        notebook.begin(ENDLESS)
        until((lab.folder / "begun").exists)
        notebook.interrupt()
        assert "KeyboardInterrupt" in str(notebook.outputs())
        assert "'text/plain': '2'" in str(notebook.run(BRIEF))
        # Each endless task would hold its thread for a minute.
        busy = (
            "sum(frame.f_code.co_name == 'endless' for frame in __import__('sys')._current_frames().values())"
        )
        counting = f"sum(client.run(lambda: {busy}).values())" if setting else busy
        assert "'text/plain': '0'" in str(notebook.run(counting))
        (lab.folder / "begun").unlink()
    dashboard = "distributed.LocalCluster(n_workers=0, host='127.0.0.1', dashboard_address='127.0.0.1:0')"
    assert "Bokeh.set_log_level" in str(
        notebook.run(f"own = {dashboard}; print(requests.get(own.dashboard_link).text)")
    )
