"""Print the benchmark table: ``python -m benchmarks [part of a name ...]``."""

import sys

from benchmarks import (
    accuracy,
    archives,
    features,
    ingest,
    localisation,
    networks,
    quality,
    rest,
    sources,
    startup,
    stimulation,
    store,
    supereeg,
)
from benchmarks.harness import hardware, heading, run

if __name__ == "__main__":
    print(
        hardware(), heading("job", "ecogscale", "beside its peer or limit", "beside its bare cost"), sep="\n"
    )
    modules = (
        startup,
        ingest,
        archives,
        store,
        supereeg,
        networks,
        features,
        stimulation,
        sources,
        quality,
        rest,
        localisation,
        accuracy,
    )
    run([benchmark for module in modules for benchmark in module.BENCHMARKS], sys.argv[1:])
