"""What a user waits for before any work begins."""

from benchmarks.harness import Row, python


def imports(_folder):
    jobs = {"import xarray": ("-c", "import xarray"), "import ecogscale": ("-c", "import ecogscale")}
    jobs["ecogscale --help"] = "-m", "ecogscale", "--help"
    best = {name: min(python(*arguments)[0] for _ in range(5)) for name, arguments in jobs.items()}
    baseline = best.pop("import xarray")
    for name, elapsed in best.items():
        yield Row(f"`{name}`", elapsed, "`import xarray`", baseline, at_most=1)


BENCHMARKS = (imports,)
