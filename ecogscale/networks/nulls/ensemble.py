"""The observed network and its nulls side by side, so that whatever is done to one is done to all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import groupby
from operator import call

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from ecogscale.errors import InputError, check_choice, listing
from ecogscale.fusing import fused
from ecogscale.kernels.draws import CELLS
from ecogscale.networks.nulls.draws import Draws
from ecogscale.networks.options import SLACK
from ecogscale.networks.presets import BANDS
from ecogscale.stats.permutation import p_greater, standardise
from ecogscale.tasks import block_tasks, compute, even_chunks, shared, spans, task

Band = str | float | tuple[float, float] | None
Interval = tuple[float, float] | None
LARGE_NULL = 1 << 30  # bytes


def in_band(result: xr.Dataset, band: Band) -> np.ndarray:
    """The frequencies of a band: a name, one frequency, ``(low, high)`` inclusive, or None for all."""
    freqs = result["freq"].values
    if "band" in result.coords and band in result["band"].values.tolist():
        return np.flatnonzero(result["band"].values == band)
    if isinstance(band, str):
        known = BANDS | _unnamed_bands(freqs)
        check_choice("band", band, result["band"].values.tolist() if "band" in result.coords else known)
        band = known[band]
    return _within("band", freqs, band, "frequencies")


def _unnamed_bands(freqs: np.ndarray) -> dict[str, tuple[float, float]]:
    """The frequencies that lie in no named band, grouped by the gap between bands that they lie in."""
    outside = [
        freq for freq in freqs.tolist() if not any(low <= freq <= high for low, high in BANDS.values())
    ]
    found = {}
    for _, group in groupby(outside, lambda freq: sum(freq > high for _, high in BANDS.values())):
        own = list(group)
        name = f"{own[0]:g}" if len(own) == 1 else f"{own[0]:g}-{own[-1]:g}"
        found[f"{name} Hz"] = own[0], own[-1]
    return found


def bands_of(result: xr.Dataset) -> list[str | float]:
    """Bands that cover every frequency of a result, from the lowest. If none has a name, each frequency is one."""
    if "band" in result.coords:
        return result["band"].values.tolist()
    freqs = result["freq"].values
    named = {
        name: (low, high) for name, (low, high) in BANDS.items() if ((freqs >= low) & (freqs <= high)).any()
    }
    if not named:
        return freqs.tolist()
    limits = named | _unnamed_bands(freqs)
    return [*sorted(limits, key=limits.__getitem__)]


def band_limits(result: xr.Dataset) -> dict[str, tuple[float, float]]:
    """The lowest and the highest of a result's frequencies in each of its bands."""
    freqs, named = result.attrs.get("freqs") or result["freq"].values.tolist(), result.attrs.get("bands")
    if named:
        members = {
            band: [freq for freq in freqs if low <= freq <= high] for band, (low, high) in named.items()
        }
    else:
        grid = xr.Dataset(coords={"freq": freqs})
        members = {str(band): grid["freq"].values[in_band(grid, band)].tolist() for band in bands_of(grid)}
    return {band: (own[0], own[-1]) for band, own in members.items() if own}


def limits_of(result: xr.Dataset, band: Band) -> tuple[float, float]:
    """The same for any one band."""
    freqs = result["freq"].values[in_band(result, band)].tolist()
    return (
        band_limits(result).get(band, (freqs[0], freqs[-1]))
        if isinstance(band, str)
        else (freqs[0], freqs[-1])
    )


def unshared_shuffles(result: xr.Dataset, power: xr.Dataset) -> str | None:
    """Why two contrasts' shuffles are not the same ones, if they are not."""
    if result.sizes["permutation"] != power.sizes["permutation"]:
        return "their n_permutations differ"
    for name in (
        "seed",
        "trial_type",
        "label",
        "levels",
        "shuffle_within",
        "match_search",
        "patient_permutations",
    ):
        if result.attrs.get(name) != power.attrs.get(name):
            return f"their {name} differs"
    if result.attrs.get("shuffle_blocks", False) != power.attrs.get("shuffle_blocks", False):
        return "their shuffle_blocks differs"
    ours, theirs = (own.attrs.get("n_trials", {}) for own in (result, power))
    others = [patient for patient in ours if theirs.get(patient, ours[patient]) != ours[patient]]
    return f"they kept different trials of patients {listing(others)}" if others else None


def in_interval(result: xr.Dataset, interval: Interval) -> np.ndarray:
    """The windows whose centres lie in ``(start, stop)`` seconds; by default in the result's own interval."""
    limits = result.attrs.get("interval") if interval is None else interval
    return _within("interval", result["window"].values, limits, "windows' centres")


def described(result: xr.Dataset, **settings: object) -> dict[str, object]:
    """A result's attributes, with the settings of a test of it. With no interval of its own, that is the result's."""
    if settings.get("interval") is None:
        settings["interval"] = result.attrs.get("interval")
    return result.attrs | {name: list(v) if isinstance(v, tuple) else v for name, v in settings.items()}


def _within(
    name: str, values: np.ndarray, limits: float | tuple[float, float] | None, what: str
) -> np.ndarray:
    low, high = (-np.inf, np.inf) if limits is None else np.broadcast_to(limits, 2)
    chosen = np.flatnonzero((values >= low - SLACK) & (values <= high + SLACK))
    if not len(chosen):
        raise InputError(
            f"The {name} {limits} holds none of the {what}: {listing((f'{v:g}' for v in values), 40)}."
        )
    return chosen


def as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """Dask regroups blocks for a list of indices, but not for a slice."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


def without_null(result: xr.Dataset, beyond: int = 0) -> xr.Dataset:
    """Drop a null of more than so many bytes, if the tests can draw it again from the patients' labellings."""
    is_spare = {"null", "labellings"} <= set(result) and result["null"].nbytes > beyond
    return result.drop_vars("null") if is_spare else result


def signed_sums(groups: csr_array, z: np.ndarray) -> np.ndarray:
    """Positive, negative and all weights summed in each group of edges: (sign, group, 1 + permutations)."""
    sampled = np.isfinite(z[:, 0])
    z = np.where(np.isfinite(z), z, 0.0)
    sums = np.stack([groups @ np.maximum(z, 0), groups @ np.maximum(-z, 0), groups @ z])
    return np.where((groups @ sampled > 0)[:, None], sums, np.nan)


Function = Callable[[np.ndarray], np.ndarray]


class Ensemble(ABC):
    """Every edge (or region, for power) at each frequency and window, in the observed network and in each null one."""

    def __init__(self, result: xr.Dataset, dims: tuple[str, ...]) -> None:
        self.result, self.dims, n = result, dims, result.sizes[dims[0]]
        self.ends: tuple[np.ndarray, ...] = (np.arange(n),) if len(dims) == 1 else np.triu_indices(n, 1)

    @staticmethod
    def of(result: xr.Dataset, *, regional: bool = False) -> "Ensemble":
        dims = ("region",) if regional else ("region_a", "region_b")
        is_whole = (
            isinstance(result, xr.Dataset) and "observed" in result and {"null", "labellings"} & set(result)
        )
        if not is_whole or not set(dims) <= set(result["observed"].dims):
            maker = "power_contrast" if regional else "contrast"
            raise InputError(f"This needs the Dataset that {maker} returns.")
        if not regional and not np.array_equal(result["region_a"], result["region_b"]):
            raise InputError("region_a and region_b must list the same regions. Select both alike.")
        # A null that is there may have been masked or changed, and so counts unless it is too large to go through.
        return _Shuffled(result, dims) if "null" in without_null(result, LARGE_NULL) else _Drawn(result, dims)

    @property
    @abstractmethod
    def values(self) -> da.Array:
        """As (unit or sample, freq, window, labelling)."""

    @property
    def regions(self) -> np.ndarray:
        return self.result[self.dims[0]].values

    @cached_property
    def _numbers(self) -> np.ndarray:
        """Each unit's, by its regions. A last row and column take the regions that have been selected away."""
        numbers = np.full((len(self.regions) + 1,) * len(self.dims), -1)
        numbers[self.ends] = numbers[self.ends[::-1]] = np.arange(len(self.ends[0]))
        return numbers

    def units_of(self, samples: xr.Dataset) -> np.ndarray:
        """The unit of each of a contrast's samples, or −1."""
        names = pd.Index(self.regions)
        return self._numbers[*(names.get_indexer(samples[f"sample_{dim}"].values) for dim in self.dims)]

    def _in_band(self, band: Band) -> da.Array:
        return self.values[:, as_slice(in_band(self.result, band))]

    def mean(self, band: Band, interval: Interval) -> np.ndarray:
        """One network, as (unit, 1 + permutations)."""
        values = self._in_band(band)[:, :, as_slice(in_interval(self.result, interval))]
        averaged = values.mean(axis=(1, 2), keepdims=True, split_every=4)
        return self._networks(compute("averaging networks", [averaged])[0][:, 0, 0])

    def weights(self, band: Band, interval: Interval) -> np.ndarray:
        """The same as z-scores."""
        return standardise(self.mean(band, interval))

    def _over_blocks(self, function: Function, band: Band, by_freq: bool, cells: int) -> np.ndarray:
        """A function from blocks of about so many cells to (freq, window, ...), joined again."""
        values = self._in_band(band)
        is_averaged = not by_freq and values.shape[1] > 1
        if is_averaged:
            values = values.mean(axis=1, keepdims=True, split_every=4)
        windows = even_chunks(values.shape[2], cells)
        blocks = block_tasks(values.rechunk({0: -1, 1: cells // windows[0], 2: windows, 3: -1}))
        test = shared("draws", function)  # It holds megabytes, of which each task would keep a copy.
        tests = [task("test", call, test, block) for block in blocks.ravel()]
        # A mean has few blocks and much work behind each, which the workers should share.
        done = compute("testing networks", tests if is_averaged else fused("test", tests))
        return np.concatenate([np.concatenate(done[row], axis=1) for row in spans(len(done), len(windows))])

    def z_over_time(self, band: Band, *, by_freq: bool = False) -> np.ndarray:
        """In every window, of a band or of each frequency in it, as (freq, window, unit, 1 + permutations)."""
        return self._over_blocks(partial(_z_scores, self._networks), band, by_freq, 1)

    @property
    @abstractmethod
    def _networks(self) -> Function:
        """From some of `values` to (unit, any cells, 1 + permutations)."""

    @abstractmethod
    def tests_over_time(self, band: Band) -> np.ndarray:
        """A band's z and two-sided p, as (window, unit, z or p)."""

    @abstractmethod
    def sums_over_time(
        self, groups: csr_array, then: Function, band: Band, *, by_freq: bool = False
    ) -> np.ndarray:
        """``then(signed_sums)`` in every window, of a band or of each frequency in it, as (freq, window, ...)."""

    @abstractmethod
    def one_unit(self, regions: Sequence[str]) -> np.ndarray:
        """An edge or a region as (freq, window, 1 + permutations)."""

    @abstractmethod
    def mean_of_units(self) -> np.ndarray:
        """As (freq, window, 1 + permutations)."""


def _z_scores(networks: Function, block: np.ndarray) -> np.ndarray:
    return np.moveaxis(standardise(networks(block)), 0, 2).astype(np.float32)


def _upper(i: np.ndarray, j: np.ndarray, block: np.ndarray) -> np.ndarray:
    return block[i, j]


def _of_one_cell(function: Function, block: np.ndarray) -> np.ndarray:
    return function(standardise(block[:, 0, 0]))[None, None]


def _z_and_p(z: np.ndarray) -> np.ndarray:
    return np.column_stack([z[:, 0], p_greater(np.abs(z))])


def _of_sums(groups: csr_array, then: Function, z: np.ndarray) -> np.ndarray:
    return then(signed_sums(groups, z))


class _Shuffled(Ensemble):
    """The result holds its null networks."""

    @cached_property
    def values(self) -> da.Array:
        result, dims, parts = self.result, self.dims, []
        for values in (result["observed"].expand_dims("permutation"), result["null"]):
            data = da.asarray(values.transpose(*dims, "freq", "window", "permutation").data)
            data = data.rechunk(dict.fromkeys(range(len(dims)), -1))
            if len(dims) == 2:
                chunks, meta = ((len(self.ends[0]),), *data.chunks[2:]), np.empty((0,) * 4, data.dtype)
                data = data.map_blocks(partial(_upper, *self.ends), drop_axis=0, chunks=chunks, meta=meta)
            parts.append(data)
        return da.concatenate([parts[0].rechunk((*parts[1].chunks[:3], 1)), parts[1]], axis=3)

    @property
    def _networks(self) -> Function:
        return np.asarray

    def tests_over_time(self, band: Band) -> np.ndarray:
        return self._over_blocks(partial(_of_one_cell, _z_and_p), band, False, 1)[0]

    def sums_over_time(
        self, groups: csr_array, then: Function, band: Band, *, by_freq: bool = False
    ) -> np.ndarray:
        return self._over_blocks(partial(_of_one_cell, partial(_of_sums, groups, then)), band, by_freq, 1)

    def one_unit(self, regions: Sequence[str]) -> np.ndarray:
        chosen = self.result[["observed", "null"]].sel(dict(zip(self.dims, regions, strict=True)))
        [unit] = compute("reading a network", [chosen]) if chosen.chunks else [chosen]
        return np.dstack(
            [unit[name].transpose("freq", "window", ...).values for name in ("observed", "null")]
        )

    def mean_of_units(self) -> np.ndarray:
        totals = [da.nansum(self.values, axis=0), da.isfinite(self.values[..., :1]).sum(axis=0)]
        sums, counts = compute("averaging networks", totals)
        return sums / np.where(counts, counts, np.nan)


def _drawn_tests(draws: Draws, block: np.ndarray) -> np.ndarray:
    return np.moveaxis(draws.tests(block)[..., 1:], 0, 2)


def _drawn_sums(draws: Draws, groups: csr_array, then: Function, block: np.ndarray) -> np.ndarray:
    return np.array([[then(sums) for sums in row] for row in draws.sums(block, groups)])


def _of_patients(draws: Draws, weights: csr_array, block: np.ndarray) -> np.ndarray:
    totals = (weights @ block.reshape(len(block), -1)).reshape(-1, *block.shape[1:])
    return draws.values(totals)[0] * len(totals)


class _Drawn(Ensemble):
    """The result holds each patient's labellings. Means are taken of those, and null networks are drawn last."""

    def __init__(self, result: xr.Dataset, dims: tuple[str, ...]) -> None:
        super().__init__(result, dims)
        self._labellings = result["labellings"].transpose("sample", "freq", "window", "labelling").data
        self._units, self._patients = self.units_of(result), result["sample_patient"].values

    @cached_property
    def values(self) -> da.Array:
        return da.asarray(self._labellings)

    def _draws_of(self, patients: np.ndarray, units: np.ndarray, n_units: int) -> Draws:
        seed, draws = self.result.attrs["seed"], self.result["permutation"].values
        return Draws.of(seed, patients, units, n_units, self._labellings.shape[-1], draws)

    @cached_property
    def _draws(self) -> Draws:
        return self._draws_of(self._patients, self._units, len(self.ends[0]))

    @property
    def _networks(self) -> Function:
        return self._draws.values

    def tests_over_time(self, band: Band) -> np.ndarray:
        return self._over_blocks(partial(_drawn_tests, self._draws), band, False, CELLS)[0]

    def sums_over_time(
        self, groups: csr_array, then: Function, band: Band, *, by_freq: bool = False
    ) -> np.ndarray:
        return self._over_blocks(partial(_drawn_sums, self._draws, groups, then), band, by_freq, CELLS)

    def one_unit(self, regions: Sequence[str]) -> np.ndarray:
        unit = self._numbers[*pd.Index(self.regions).get_indexer(list(regions))]
        if unit < 0 or not len(rows := np.flatnonzero(self._units == unit)):
            return np.full((*self._labellings.shape[1:3], 1 + self.result.sizes["permutation"]), np.nan)
        block = self._labellings[rows]
        if isinstance(block, da.Array):
            [block] = compute("reading a network", [block])
        return self._draws_of(self._patients[rows], np.zeros(len(rows), int), 1).values(block)[0]

    def mean_of_units(self) -> np.ndarray:
        draws, labels = self._draws, pd.unique(self._patients)
        shares = draws.shares / max(1, int(np.count_nonzero(np.diff(draws.starts))))
        weights = csr_array((shares, (draws.patients, np.arange(len(shares)))))
        whole = self._draws_of(labels, np.zeros(len(labels), int), 1)
        return self._over_blocks(partial(_of_patients, whole, weights), None, True, CELLS)
