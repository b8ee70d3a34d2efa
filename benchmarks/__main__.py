"""Print the benchmark table: ``python -m benchmarks [part of a name ...]``."""

import platform
import re
import sys
import tempfile
import warnings
from pathlib import Path

import psutil

from benchmarks import ingest, networks, sources, startup, stimulation, supereeg
from benchmarks.harness import CORES
from ecogscale import EcogscaleWarning

MODULES = (startup, ingest, supereeg, networks, stimulation, sources)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    memory = psutil.virtual_memory().total / 2**30
    processor = model[1] if model else platform.machine()
    return f"{processor}, {CORES} cores, {memory:.0f} GiB, Python {platform.python_version()}"


def main(wanted: list[str]) -> None:
    warnings.simplefilter("ignore", EcogscaleWarning)
    print(
        f"{hardware()}\n\n| job | ecogscale | baseline | its figure | result | target |\n" + "|---" * 6 + "|"
    )
    for module in MODULES:
        for benchmark in module.BENCHMARKS:
            if not wanted or any(part in f"{module.__name__}.{benchmark.__name__}" for part in wanted):
                with tempfile.TemporaryDirectory(prefix="ecogscale-bench-") as folder:
                    for row in benchmark(Path(folder)):
                        print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
