"""Print the tables of scale: ``python -m benchmarks.scale [part of a name ...]``."""

import sys

from benchmarks.harness import hardware, run
from benchmarks.scale import bucket, forecast, growth, papers

if __name__ == "__main__":
    print(hardware())
    run(
        (
            growth.tenfold,
            growth.second_worker,
            papers.dataset_1,
            papers.dataset_2,
            papers.memory_network,
            papers.decimated_network,
            bucket.requests,
            bucket.a_day,
            forecast.table,
        ),
        sys.argv[1:],
    )
