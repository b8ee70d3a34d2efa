"""Preloaded into a stock Dask worker, to kill or stop it at a chosen moment.

FAULT holds a signal's name, a pattern for the path that sets it off, and a file that counts the times.
"""

import json
import os
import re
import signal
import sys
from pathlib import Path


def dask_setup(worker):
    fault = json.loads(os.environ["FAULT"])
    count, pattern = Path(fault["count"]), re.compile(fault["at"])

    def touched(path):
        if pattern.search(str(path)) and len(count.read_text().split()) < fault["times"]:
            with count.open("a") as file:
                print(os.getpid(), file=file)
            os.kill(os.getpid(), signal.Signals[fault["signal"]])

    def opened(event, arguments):
        if event == "open" and arguments[0] != fault["count"]:
            touched(f"open {arguments[0]}")

    from s3fs import S3FileSystem

    copy = S3FileSystem._cp_file

    async def copying(self, origin, destination, **options):
        touched(f"copy {destination}")
        return await copy(self, origin, destination, **options)

    S3FileSystem._cp_file = copying
    sys.addaudithook(opened)
