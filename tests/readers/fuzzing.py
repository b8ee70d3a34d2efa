"""Seeded damage to files: whatever a parser is given, it reads or clearly refuses, quickly and in little memory."""

import random
import re
import time
import tracemalloc
import warnings
from collections import Counter

import numpy as np

from ecogscale.errors import EcogscaleError
from ecogscale.readers.registry import open_signal_file

MOST_SECONDS = 5  # of CPU for one input, which needs milliseconds
MOST_BYTES = 200_000_000
NUMBERS = [b"", b"0", b"-1", b"1", b"3", b"0.5", b"1e-320", b"1e308", b"nan", b"inf", b"99999999", b"9" * 30]
BYTES = [b"\0", b"\1", b"\xff", b"\xff" * 4, b"\0" * 4, b"\x7f", b"\n", b" ", b",", b"=", b"[", b"-", b"9"]


def damaged(data, rng, spans=None):
    """`data` after one to three injuries, which begin within `spans` (pairs of offsets) if those are given."""
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(*rng.choice(spans or [(0, len(data) + 1)]))
        kind, number = rng.randrange(8), re.compile(rb"-?\d+(\.\d+)?").search(data, at)
        if kind < 2 and number:
            data = data[: number.start()] + rng.choice(NUMBERS) + data[number.end() :]
        elif kind == 2:
            data = data[:at]
        elif kind == 3:
            data = data[:at] + data[at + rng.randint(1, 40) :]
        elif kind == 4:
            data = data[:at] + data[at : at + rng.randint(1, 40)] + data[at:]
        else:
            patch = rng.choice([rng.choice(BYTES), rng.choice(NUMBERS), rng.randbytes(rng.randint(1, 4))])
            data = data[:at] + patch + data[at + len(patch) :]
    return data


def fuzz(read, files, *, rounds=150, seed=0, spans=None):
    """Call `read()` with one of `files` damaged at a time, and count how often it "read" and "refused".

    A refusal must be one of our errors, and name the files' folder or a file in it. The files are restored.
    """
    rng, outcomes = random.Random(seed), Counter()
    read()  # The whole files must be readable, and imports are not to count against the caps.
    tracemalloc.start()
    try:
        for number in range(rounds):
            path = files[number % len(files)]
            whole, case = path.read_bytes(), f"round {number} of seed {seed}, in {path.name}"
            path.write_bytes(damaged(whole, rng, spans))
            tracemalloc.reset_peak()
            began = time.process_time()
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    read()
                outcomes["read"] += 1
            except EcogscaleError as error:
                if str(path.parent) not in str(error) and path.name not in str(error):
                    raise AssertionError(f"{case}: the refusal names no file") from error
                outcomes["refused"] += 1
            except Exception as error:
                error.add_note(case)
                raise
            finally:
                path.write_bytes(whole)
            assert time.process_time() - began < MOST_SECONDS, case
            assert tracemalloc.get_traced_memory()[1] < MOST_BYTES, case
    finally:
        tracemalloc.stop()
    return outcomes


def read_both_ends(path):
    """Open a recording, and read its first and last samples."""
    file = open_signal_file(path, lambda labels: np.ones(len(labels), bool))
    n, length = file.signal.shape
    assert n == len(file.labels) == len(file.units)
    count = min(length, 2000)
    assert file.signal.read(0, count).shape == file.signal.read(length - count, length).shape == (n, count)
