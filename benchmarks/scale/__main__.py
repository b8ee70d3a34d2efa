"""Print the tables of scale: ``python -m benchmarks.scale [part of a name ...]``."""

import sys

from benchmarks.harness import hardware, run
from benchmarks.scale import forecast, growth, papers

if __name__ == "__main__":
    print(hardware())
    run(
        (papers.dataset_1, papers.memory_network, growth.tenfold, growth.second_worker, forecast.table),
        sys.argv[1:],
    )
