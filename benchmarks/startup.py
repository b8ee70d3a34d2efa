"""What a user waits for besides the work: imports, a cluster, and Numba's compiler."""

import ecogscale as es
from benchmarks.harness import Baseline, command, python, row

BARE_CLUSTER = """
from distributed import Client
with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
    client.submit(abs, 0).result()
"""


def best(run, *arguments, repeats=5):
    return min(run(*arguments)[0] for _ in range(repeats))


def imports(_folder):
    peer = Baseline("`import xarray`", best(python, "-c", "import xarray"), at_most=1)
    floor = Baseline("starting Python", best(python, "-c", "pass"))
    yield row("`import ecogscale`", best(python, "-c", "import ecogscale"), peer=peer, floor=floor)
    yield row("`ecogscale --help`", best(command, "--help"), peer=peer, floor=floor)


def first_command(folder):
    es.simulate.Field().cohort(1, duration=2).save(folder / "cohort.zarr")
    tiny = "preprocess", folder / "cohort.zarr", folder / "clean.zarr", "--overwrite"
    libraries = best(python, "-c", "import dask.array, numba, scipy.signal, xarray, zarr", repeats=3)
    threads = best(command, *tiny, repeats=3)
    yield row("`preprocess` of 2 s of signal", threads, floor=Baseline("importing its libraries", libraries))
    cluster = Baseline("that and a bare Dask cluster", threads + best(python, "-c", BARE_CLUSTER, repeats=3))
    yield row("the same with `--workers 2`", best(command, *tiny, "--workers", 2, repeats=3), floor=cluster)
    first = command(*tiny, NUMBA_CACHE_DIR=folder / "kernels")[0]
    yield row("the same in threads the first time, compiling", first, floor=Baseline("later times", threads))


def demo(folder):
    first, later = (
        command("demo", "--out", folder / name, NUMBA_CACHE_DIR=folder / "kernels")[0] for name in ("a", "b")
    )
    yield row("`ecogscale demo` the first time, compiling", first, floor=Baseline("later times", later))


BENCHMARKS = (imports, first_command, demo)
