"""Print the tables of scale: ``python -m benchmarks.scale [part of a name ...]``."""

import sys

from benchmarks.harness import hardware, run
from benchmarks.scale import growth

if __name__ == "__main__":
    print(hardware())
    run((growth.tenfold, growth.second_worker), sys.argv[1:])
