"""Each analysis at a usual size and at ten times that, and on one worker beside two."""

import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import ecogscale as es
from benchmarks.harness import figure, heading, line, ratio
from benchmarks.scale import analyses, forecast
from benchmarks.scale.cohorts import enlarged
from benchmarks.scale.meter import Stage, measure

FLAT, TWO_WORKERS = 1.25, 1.7


@dataclass(frozen=True)
class Usual:
    size: str
    patients: int
    simulate: partial
    shuffles: int | None = None
    options: dict = field(default_factory=dict)


USUAL = {
    "supereeg": Usual(
        "60 channels, 10 min at 500 Hz", 10, partial(es.simulate.Field().cohort, 4, duration=600)
    ),
    "networks": Usual(
        "60 channels, 300 trials, 6 frequencies, 8 windows",
        8,
        partial(es.simulate.memory_cohort, 2, lists=25),
        500,
        {"freqs": [4, 8, 13, 24, 45, 90], "min_patients": 1},
    ),
    "stimulation": Usual(
        "2 sites of 60 trains, 1 min of rest", 10, partial(es.simulate.stimulation_cohort, 2, trains=60), 1000
    ),
    "sources": Usual("80 channels, 60 trials, maps 10 ms apart", 4, partial(es.simulate.evoked_cohort, 2)),
}


def _job(name, folder, patients, length=1, shuffles=1):
    usual = USUAL[name]
    options = usual.options | ({"n_permutations": usual.shuffles * shuffles} if usual.shuffles else {})
    return getattr(analyses, name)(
        enlarged(folder / name, patients=patients, length=length), folder, **options
    )


def sized(name, folder, *, patients=1, workers=2, **factors):
    """The whole analysis at so many times its usual patients, length and shuffles."""
    job = partial(_job, name, folder)
    if not (folder / name).exists():
        USUAL[name].simulate().save(folder / name)
        # Workers that compile keep that memory, which would flatter the larger sizes.
        measure(partial(job, 2))
    stages = measure(
        partial(job, USUAL[name].patients * patients, **factors), workers=workers, warm_up=partial(job, 2)
    )
    return Stage.total(stages.values())


def tenfold(folder):
    yield heading("analysis", "size", "time", "a worker's peak", "the client's peak", "tasks", "building")
    for name, usual in USUAL.items():
        small = sized(name, folder)
        size = f"{usual.patients} patients: {usual.size}"
        if usual.shuffles:
            size += f", {usual.shuffles:,} shuffles"
        memory = figure(small.worker_mb, "MB"), figure(small.client_mb, "MB")
        yield line(name, size, figure(small.seconds), *memory, small.tasks, figure(small.building))
        for factor in ("length", "patients", "shuffles")[: 3 if usual.shuffles else 2]:
            large = sized(name, folder, **{factor: 10})
            if factor == "patients" and name in ("stimulation", "sources"):
                forecast.add(
                    f"{name}, from {10 * usual.patients} patients", large, 1000 / (10 * usual.patients)
                )
            yield line(
                "",
                f"10× the {factor}",
                ratio(large.seconds / small.seconds, at_most=10),
                ratio(large.worker_mb / small.worker_mb, at_most=FLAT),
                ratio(large.client_mb / small.client_mb),
                f"{large.tasks:,}",
                figure(large.building),
            )


def _products(count):
    a = np.ones((1000, 1000), np.float32)
    with threadpool_limits(1):
        for _ in range(count):
            a @ a


def second_worker(folder):
    yield heading("analysis", "one worker", "two workers", "speed-up")
    for name, usual in USUAL.items():
        turns = [[sized(name, folder, patients=3, workers=n).seconds for n in (1, 2)] for _ in range(2)]
        one, two = map(min, *turns)
        speed_up = ratio(one / two, at_least=TWO_WORKERS)
        yield line(f"{name}, {3 * usual.patients} patients", figure(one), figure(two), speed_up)
    times = []
    for n in (1, 2):
        with ProcessPoolExecutor(n) as pool:
            began = time.perf_counter()
            list(pool.map(_products, [20] * 20))
            times.append(time.perf_counter() - began)
    yield line("this machine: bare products, without Dask", *map(figure, times), ratio(times[0] / times[1]))
