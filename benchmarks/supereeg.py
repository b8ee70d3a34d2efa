"""SuperEEG and its preprocessing, on Dataset 1's positions with simulated signals."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.signal
import scipy.stats
import zarr
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import ecogscale as es
from benchmarks.harness import (
    CORES,
    Baseline,
    command,
    dataset1,
    discard,
    megabytes,
    product,
    read,
    real_data,
    row,
    seconds,
)
from benchmarks.inputs import correlations, implant
from ecogscale.preprocess.filters import Filtered
from ecogscale.preprocess.line_noise import notch
from ecogscale.spectral.wavelets import Morlet
from ecogscale.store.cohort import sessions_of
from ecogscale.store.signal import ArraySignal, blocks, reduce_blocks
from ecogscale.supereeg.cases import RADII
from ecogscale.supereeg.summary import session_moments
from ecogscale.tasks import compute, spans, task


def model_and_validation(_folder):
    patients, xyz = correlations(), dataset1()[["x", "y", "z"]].to_numpy()

    def model():
        return es.supereeg.Model.from_correlations(patients, estimator="paper")

    def literal():
        """Equations 5 to 9 in plain NumPy, without the rescaling that keeps distant places from underflowing."""
        numerator = denominator = 0
        for own, sessions in patients.values():
            w, apart = np.exp(-cdist(xyz, own, "sqeuclidean") / 20), 1 - np.eye(len(own))
            numerator += w @ np.arctanh(sessions * apart).mean(axis=0) @ w.T
            denominator += w @ apart @ w.T

    full, validation, products = seconds(
        lambda: model().correlation(xyz, xyz).compute(),
        lambda: es.supereeg.cross_validate(model()),
        product(len(xyz), len(xyz), len(xyz), float, times=2),
    )
    floor = Baseline("two float64 4,168³ products", products, at_most=1)
    peer = Baseline("the equations in NumPy, patient by patient", *seconds(literal, repeats=1))
    yield row("paper estimator: full 4,168² model", full, peer=peer, floor=floor)
    yield row("paper estimator: cross-validating 4,168 electrodes", validation, floor=floor)


def correlation_and_kurtosis(folder):
    table = dataset1()
    patients = {label: table[table["patient"] == label] for label in table["patient"].unique()[:8]}
    cohort = es.simulate.Field().cohort(patients, duration=1800, sfreq=250).save(folder / "cohort.zarr")
    sessions = sessions_of(cohort)
    cohort = es.Cohort(sessions)

    def with_scipy(session):
        values = session.signal.read(0, session.signal.shape[1])
        return np.corrcoef(values), scipy.stats.kurtosis(values, axis=1)

    def with_zarr(signal):
        array = zarr.open_array(str(signal.array.place), mode="r")
        return [array[:, span].size for span in blocks(signal)]

    ours, reading = seconds(
        lambda: compute("", [session_moments(s, np.arange(s.signal.shape[0])) for s in sessions]),
        lambda: compute("", [task("read", partial(with_zarr, s.signal)) for s in sessions]),
        repeats=5,
    )
    with ThreadPoolExecutor(CORES) as pool:
        peer = Baseline(
            "NumPy and SciPy, in threads", *seconds(lambda: list(pool.map(with_scipy, sessions)), repeats=1)
        )
    floor = Baseline("reading the store with Zarr", reading, at_most=1)
    yield row("correlation and kurtosis: 8 patients, 30 min each", ours, peer=peer, floor=floor)


def notch_and_resampling(_folder):
    values = np.random.default_rng(0).standard_normal((128, 2000 * 600), np.float32)
    sos = notch(60, 2000)
    filtered = Filtered(ArraySignal(values), sos, 8.0)

    def with_scipy(rows):
        return scipy.signal.resample_poly(scipy.signal.sosfiltfilt(sos, values[rows]), 1, 8, axis=1)

    with ThreadPoolExecutor(CORES) as pool:
        ours, theirs, copying = seconds(
            lambda: compute("", [reduce_blocks("filter", filtered, lambda _, block: block.size, sum)]),
            lambda: list(pool.map(with_scipy, spans(128, 4))),
            lambda: list(pool.map(lambda span: values[:, span].copy().size, blocks(ArraySignal(values)))),
        )
    yield row(
        "notch and resampling: 128 channels, 10 min at 2 kHz",
        ours,
        peer=Baseline("SciPy's sosfiltfilt and resample_poly, in threads", theirs, faster=3),
        floor=Baseline("reading the array", copying),
    )


def reconstruction(folder):
    model = es.supereeg.Model.from_correlations(correlations(), estimator="paper")
    grid, table = es.anatomy.grey_matter_grid(4), dataset1()
    sizes = table.groupby("patient").size()
    typical = table[table["patient"] == (sizes - sizes.median()).abs().idxmin()]
    cohort = (
        es.simulate.Field().cohort({"01": typical}, duration=1800, sfreq=250).save(folder / "cohort.zarr")
    )
    recording = cohort.recording("01")
    values = recording["signal"].values
    weights = np.random.default_rng(0).standard_normal((grid.sizes["location"], len(values)), np.float32)

    def multiply(span):
        for rows in spans(len(weights), 4096):
            weights[rows] @ values[:, span]

    def bare():
        with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
            list(pool.map(multiply, spans(values.shape[1], 1792)))

    ours, theirs = seconds(
        lambda: discard(es.supereeg.reconstruct(model, recording, grid)["signal"].data), bare
    )
    job = f"reconstruction: {len(weights):,} locations from {len(values)} channels, 30 min"
    yield row(job, ours, floor=Baseline("the float32 product", theirs, at_most=1.3))


def memory(folder):
    peaks = {}
    for minutes in (20, 200):
        raw, clean, model, out = (
            folder / f"{name}{minutes}.zarr" for name in ("raw", "clean", "model", "out")
        )
        es.simulate.Field().cohort(1, duration=60 * minutes, sfreq=1000).save(raw)
        peaks[minutes] = {
            "preprocess": command("preprocess", raw, clean)[1],
            "fit": command("fit", clean, model)[1],
            "reconstruct": command(
                "reconstruct", clean, model, "--patient", "01", "--grid", 20, "--out", out
            )[1],
        }
    for step, peak in peaks[200].items():
        yield megabytes(f"peak memory of `{step}`: 200 min", peak, "20 min", peaks[20][step], 1.25)


def hierarchical(folder):
    if atlas := real_data("atlas_wake"):
        es.ingest(atlas, folder / "cohort.zarr")
        ours, radii, paper, reading = seconds(
            lambda: command("crossval", folder / "cohort.zarr"),
            lambda: command("crossval", folder / "cohort.zarr", "--exclude-radius", "0,8,15,30"),
            lambda: command("crossval", folder / "cohort.zarr", "--estimator", "paper"),
            lambda: read(es.Cohort.open(folder / "cohort.zarr")),
            repeats=2,
        )
        yield row(
            "hierarchical estimator: `crossval` on the MNI atlas (real), tuning included",
            ours,
            peer=Baseline("the same with the paper estimator", paper, at_most=5),
            floor=Baseline("reading the store", reading),
        )
        yield row("the same at four radii", radii, peer=Baseline("one radius", ours, at_most=2))


def large_implants(folder):
    def job(channels):
        implants = {f"p{i}": implant(i, channels) for i in range(3)}
        made = es.simulate.Field().cohort(implants, duration=30, sfreq=250, spiking=0)
        es.preprocess.clean(made, folder / f"{channels}.zarr")
        cohort = es.Cohort.open(folder / f"{channels}.zarr")
        return lambda: es.supereeg.cross_validate(es.supereeg.fit(cohort), exclude_radius=RADII)

    small, large = seconds(job(50), job(200), repeats=2)
    title = "fitting and validating three patients of 200 channels, at four radii"
    yield row(title, large, peer=Baseline("50 channels each", small, at_most=6))


def expectation(folder):
    if atlas := real_data("atlas_wake"):
        es.ingest(atlas, folder / "cohort.zarr")
        cohort, grid = es.Cohort.open(folder / "cohort.zarr"), es.anatomy.grey_matter_grid(20)
        estimate = partial(es.supereeg.reconstruct, es.supereeg.fit(cohort), cohort.recording("001"), grid)
        whole, signal = seconds(lambda: estimate().compute(), lambda: estimate()["signal"].compute())
        title = "`reconstruct` with its expected accuracy, by a model of the MNI atlas (real)"
        yield row(title, whole, peer=Baseline("the signal alone", signal, at_most=2))


def broadband(folder):
    import statsmodels.api as sm
    from mne.time_frequency import tfr_array_morlet

    cohort = es.simulate.Field().cohort(1, duration=300, sfreq=250).save(folder / "cohort.zarr")
    derived = es.preprocess.extract_band(cohort, "broadband").recording("01")
    values = cohort.recording("01")["signal"].values
    freqs = np.geomspace(2, 100, 50)
    design = sm.add_constant(np.log(freqs))
    power = tfr_array_morlet(values[None, :1], 250, freqs, 4, output="power")
    taps = round(np.mean([2 * Morlet(freq, 4, 250).reach + 1 for freq in freqs]))
    ours, wavelets, fits, bare = seconds(
        lambda: discard(derived["signal"].data),
        lambda: tfr_array_morlet(values[None, :2], 250, freqs, 4, output="power"),
        lambda: [sm.RLM(np.log(power[0, 0, :, t]), design).fit() for t in range(1000, 61000, 300)],
        product(2 * len(freqs), taps, values.shape[1], times=len(values)),
        repeats=2,
    )
    theirs = (wavelets * len(values) / 2 + fits * values.size / 200) / CORES
    yield row(
        "broadband power: 60 channels, 5 min",
        ours,
        peer=Baseline(
            "MNE's wavelets and statsmodels' fit (extrapolated from 200 samples)", theirs, faster=100
        ),
        floor=Baseline("the wavelets as a float32 product", bare),
    )


BENCHMARKS = (
    hierarchical,
    large_implants,
    expectation,
    broadband,
    model_and_validation,
    correlation_and_kurtosis,
    notch_and_resampling,
    reconstruction,
    memory,
)
