"""The observed network and its nulls side by side, so that whatever is done to one is done to all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial
from operator import call
from typing import TypeVar

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from ecogscale.errors import InputError, listing
from ecogscale.fusing import fetched, fused, means_along
from ecogscale.kernels.draws import CELLS
from ecogscale.kernels.nulls import grouped_signs
from ecogscale.networks.nulls.cells import Band, Interval, as_slice, in_band, in_interval
from ecogscale.networks.nulls.draws import WHOLE, Draws
from ecogscale.stats.permutation import p_greater, standardise
from ecogscale.tasks import Untyped, block_tasks, compute, even_chunks, shared, spans, task

LARGE_NULL = 1 << 30  # bytes
CELL_TESTS = ("observed", "z", "p", "p_fwe")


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


def without_null(result: xr.Dataset, beyond: int = 0) -> xr.Dataset:
    """Drop a null of more than so many bytes, if the tests can draw it again from the patients' labellings."""
    is_spare = {"null", "labellings"} <= set(result) and result["null"].nbytes > beyond
    return result.drop_vars("null") if is_spare else result


def signed_sums(groups: csr_array, z: np.ndarray) -> np.ndarray:
    """Positive, negative and all weights summed in each group of edges: (sign, group, 1 + permutations)."""
    sampled = np.isfinite(z[:, 0])
    rows = groups.indptr.astype(int), groups.indices.astype(int), groups.data.astype(float)
    sums = grouped_signs(np.require(z, float, ["C", "W"]), *rows)
    return np.where((groups @ sampled > 0)[:, None], sums, np.nan)


Function = Callable[[np.ndarray], np.ndarray]
_Value = TypeVar("_Value")
_unchanged: ContextVar[Mapping[int, "Ensemble"]] = ContextVar("unchanged")  # by the identity of their results


@contextmanager
def unchanged(*results: xr.Dataset) -> Iterator[None]:
    """Promise that these are as they were pooled, and stay so. Their tests then share what they have in common."""
    token = _unchanged.set({id(own): Ensemble.of(own, regional="region" in own.dims) for own in results})
    try:
        yield
    finally:
        _unchanged.reset(token)


class Ensemble(ABC):
    """Every edge (or region, for power) at each frequency and window, in the observed network and in each null one."""

    def __init__(self, result: xr.Dataset, dims: tuple[str, ...]) -> None:
        self.result, self.dims, n = result, dims, result.sizes[dims[0]]
        self.ends: tuple[np.ndarray, ...] = (np.arange(n),) if len(dims) == 1 else np.triu_indices(n, 1)
        self._kept: dict[Hashable, Untyped] = {}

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
        if known := _unchanged.get({}).get(id(result)):
            return known
        # A null that is there may have been masked or changed, and so counts unless it is too large to go through.
        return _Shuffled(result, dims) if "null" in without_null(result, LARGE_NULL) else _Drawn(result, dims)

    @property
    @abstractmethod
    def values(self) -> da.Array:
        """As (unit or sample, freq, window, labelling)."""

    @property
    def regions(self) -> np.ndarray:
        return self.result[self.dims[0]].values

    @property
    def everything(self) -> csr_array:
        """One group of all the units."""
        return csr_array(np.ones((1, len(self.ends[0]))))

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

    def kept(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """What several tests need. They must not change it."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def mean(self, band: Band, interval: Interval) -> np.ndarray:
        """One network, as (unit, 1 + permutations)."""
        freqs, windows = in_band(self.result, band), in_interval(self.result, interval)

        def averaged() -> np.ndarray:
            values = self.values[:, as_slice(freqs)][:, :, as_slice(windows)]
            return self._networks(fetched("averaging networks", values.mean(axis=(1, 2), split_every=4)))

        return self.kept(("mean", *freqs, None, *windows), averaged)

    def weights(self, band: Band, interval: Interval) -> np.ndarray:
        """The same as z-scores."""
        return standardise(self.mean(band, interval))

    def _of_blocks(
        self, function: Callable[[np.ndarray], _Value], band: Band, by_freq: bool, cells: int
    ) -> list[list[_Value]]:
        """A function of each block of about so many cells, by frequencies and then by windows."""
        values = self._in_band(band)
        if not by_freq and values.shape[1] > 1:
            values = means_along(values, 1, [np.arange(values.shape[1])])
        windows = even_chunks(values.shape[2], cells)
        blocks = block_tasks(values.rechunk({0: -1, 1: cells // windows[0], 2: windows, 3: -1}))
        test = shared("draws", function)  # It holds megabytes, of which each task would keep a copy.
        done = compute(
            "testing networks", fused("test", [task("test", call, test, own) for own in blocks.ravel()])
        )
        return [done[row] for row in spans(len(done), len(windows))]

    def _over_blocks(self, function: Function, band: Band, by_freq: bool, cells: int) -> np.ndarray:
        """The same of one that gives (freq, window, ...), joined again."""
        return _joined(self._of_blocks(function, band, by_freq, cells))

    def tests_of_units(self, band: Band, *, by_freq: bool = False) -> np.ndarray:
        """As (freq, window, unit, `CELL_TESTS`), where each unit's cells are one family."""
        rows = self._of_blocks(partial(_cell_tests, self._networks), band, by_freq, CELLS)
        tests = _joined([[own for own, _ in row] for row in rows])
        largest = np.fmax.reduce([own for row in rows for _, own in row])
        p_fwe = [p_greater(own, np.abs(tests[:, :, unit, 1])) for unit, own in enumerate(largest)]
        return np.concatenate([tests, np.stack(p_fwe, axis=-1)[..., None]], axis=-1)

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

    def whole_over_time(self) -> np.ndarray:
        """The `signed_sums` of all units, as (sign, freq, window, 1 + permutations)."""
        sums = self.sums_over_time(self.everything, np.asarray, None, by_freq=True)
        return sums[:, :, :, 0].transpose(2, 0, 1, 3)

    @abstractmethod
    def mean_of_units(self) -> np.ndarray:
        """As (freq, window, 1 + permutations)."""


def among(result: xr.Dataset, regions: Sequence[str]) -> xr.Dataset:
    """A contrast of some regions alone, with no other samples."""
    dims = [dim for dim in ("region", "region_a", "region_b") if dim in result.dims]
    chosen = result.sel({dim: result[dim].isin(list(regions)).values for dim in dims})
    if "labellings" not in result:
        return chosen
    return chosen.isel(sample=np.all([result[f"sample_{dim}"].isin(list(regions)) for dim in dims], axis=0))


def _joined(rows: list[list[np.ndarray]]) -> np.ndarray:
    return np.concatenate([np.concatenate(row, axis=1) for row in rows])


def _cell_tests(networks: Function, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With each unit's largest size of z in every network."""
    values = networks(block)
    z = standardise(values)
    observed, sizes = z[..., 0].copy(), np.abs(z, out=z)
    tests = np.stack([values[..., 0], observed, p_greater(sizes)], axis=-1)
    return np.moveaxis(tests, 0, 2), np.fmax.reduce(sizes, axis=(1, 2), initial=-np.inf)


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

    @cached_property
    def _whole(self) -> np.ndarray | None:
        """What the pool drew of all units, if that still holds."""
        if "whole_network" not in self.result or _unchanged.get({}).get(id(self.result)) is not self:
            return None
        return fetched("reading networks", self.result["whole_network"].data)

    def whole_over_time(self) -> np.ndarray:
        if self._whole is None:
            return super().whole_over_time()
        positive, negative, _ = self._whole
        return np.stack([positive, negative, positive - negative])

    def mean_of_units(self) -> np.ndarray:
        if self._whole is not None:
            return self._whole[WHOLE.index("mean")]
        draws, labels = self._draws, pd.unique(self._patients)
        shares = draws.shares / max(1, int(np.count_nonzero(np.diff(draws.starts))))
        weights = csr_array((shares, (draws.patients, np.arange(len(shares)))))
        whole = self._draws_of(labels, np.zeros(len(labels), int), 1)
        return self._over_blocks(partial(_of_patients, whole, weights), None, True, CELLS)
