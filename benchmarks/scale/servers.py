"""A real S3 server, a relay that counts its requests, and two workers that share no disk. Linux only.

It needs root, and the SeaweedFS that ``tests/cluster/install.sh`` installs.
"""

import os
import re
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

WEED = Path(sys.prefix, "cluster/seaweed/bin/weed")
S3_PORT, SCHEDULER = 8333, "tcp://127.0.0.1:18786"
_REQUEST = re.compile(rb"(GET|PUT|HEAD|POST|DELETE) (/\S*) HTTP/1")
_KEYS = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


class Relay:
    """Stands in front of S3, notes each request, and holds it back for `delay` seconds."""

    def __init__(self):
        self.requests, self.delay, self.waited, self._until = [], 0.0, 0.0, 0.0
        self._listener, self._lock = socket.create_server(("127.0.0.1", 0)), threading.Lock()
        self.environment = _KEYS | {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{self._listener.getsockname()[1]}"}
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        while True:
            ends = self._listener.accept()[0], socket.create_connection(("127.0.0.1", S3_PORT))
            for pair in (ends, ends[::-1]):
                pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._pass_on, args=pair, daemon=True).start()

    def _pass_on(self, source, sink):
        with source, suppress(OSError):
            try:
                while data := source.recv(1 << 20):
                    if request := _REQUEST.match(data):
                        self._note(b" ".join(request.groups()).decode())
                        time.sleep(self.delay)
                    sink.sendall(data)
            finally:
                sink.shutdown(socket.SHUT_RDWR)

    def _note(self, request):
        with self._lock:
            now = time.perf_counter()
            self.requests.append(request)
            self.waited += now + self.delay - max(now, self._until)
            self._until = now + self.delay

    def take(self):
        """The requests since the last call, and the seconds in which any of them was being held back."""
        taken, self.requests, self.waited = (self.requests, self.waited), [], 0.0
        return taken


@contextmanager
def _process(*words, **options):
    process = subprocess.Popen(
        list(map(str, words)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def server(folder):
    """Yields the file system of a server with the bucket ``lab``."""
    import s3fs

    (folder / "s3").mkdir()
    flags = "-ip=127.0.0.1 -ip.bind=127.0.0.1 -s3 -s3.ip.bind=127.0.0.1 -master.telemetry=false"
    flags += " -master.volumeSizeLimitMB=1024 -volume.max=60"
    os.environ.update(_KEYS)
    with _process(WEED, "server", f"-dir={folder / 's3'}", *flags.split()):
        system = s3fs.S3FileSystem(endpoint_url=f"http://127.0.0.1:{S3_PORT}", use_listings_cache=False)
        for _ in range(60):
            with suppress(Exception):  # Until it is up, it fails in many ways.
                system.makedirs("lab", exist_ok=True)
                system.pipe_file("lab/ready", b"yes")
                break
            time.sleep(1)
        yield system


@contextmanager
def workers(folder, relay):
    """Two, which see neither `folder` nor each other's temporary files. Yields their processes."""
    from distributed import Client

    dask = f"{sys.executable} -m dask"
    hide = f"mount -t tmpfs none {folder}; cd {folder}; TMPDIR={folder} HOME={folder} exec"
    worker = f"{hide} {dask} worker {SCHEDULER} --host 127.0.0.1 --nthreads 1 --no-nanny --no-dashboard"
    with ExitStack() as stack:
        stack.enter_context(_process(*f"{dask} scheduler --host {SCHEDULER} --no-dashboard".split()))
        environment = os.environ | relay.environment
        started = [
            stack.enter_context(_process("unshare", "--mount", "sh", "-ec", worker, env=environment))
            for _ in range(2)
        ]
        with Client(SCHEDULER, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2)
        yield started
