"""A whole study's folder: the contrasts, and every test on them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.errors import InputError, warn
from ecogscale.framework.analysis import Output
from ecogscale.networks.measures.channels import channel_counts, run_on_channels
from ecogscale.networks.measures.oscillations import (
    SHUFFLES,
    OscillationOptions,
    detect,
    oscillation_counts,
    oscillatory_channels,
)
from ecogscale.networks.nulls.ensemble import LARGE_NULL, bands_of, in_interval, without_null
from ecogscale.networks.one_pass import pool_channels, pool_power
from ecogscale.networks.options import EpochOptions, Options, WaveletOptions
from ecogscale.networks.power import power_options, run_on_power
from ecogscale.networks.statistics import strength
from ecogscale.networks.statistics.edges import edge_counts
from ecogscale.networks.statistics.tables import ALPHA, band_means, tables_of
from ecogscale.store.folders import Folder
from ecogscale.tables import to_table

_MOST_PRINTED = 40


def write(output: Output[Options], result: xr.Dataset) -> None:
    folder, power = output.folder, None
    result = folder.save("contrast", without_null(result, LARGE_NULL))
    # The further contrasts need not warn of these two again.
    options = output.options.model_copy(update={"preset": None, "oscillations": False})
    if options.power:
        power, channels = _power_and_channels(output, options)
        power, channels = (
            _save(folder, "power", without_null(power, LARGE_NULL)),
            _save(folder, "channel_power", channels),
        )
        folder.save_table("channel_counts", to_table(channel_counts(channels)))
    means = result if "band" in result.coords else folder.save("bands", band_means(result))
    for name, table in tables_of(result, power, output.options, means).items():
        folder.save_table(name, table)
    if output.options.oscillations:
        _write_oscillations(output, options, result["window"].values[in_interval(result, None)])


def _power_and_channels(output: Output[Options], options: Options) -> tuple[xr.Dataset, xr.Dataset]:
    cohort, summaries, power = output.cohort, output.summaries, power_options(output.cohort, options)
    # Lower frequencies need longer buffers, and so may have other trials.
    if not options.is_drawn or power.freqs[0] < options.freqs[0]:
        return run_on_power(output.analysis, cohort, options, summaries), run_on_channels(
            cohort, options, summaries
        )
    regions, channels = (
        replace(output.analysis, pool=partial(pool, power)) for pool in (pool_power, pool_channels)
    )
    return regions.run(cohort, options, summaries=summaries), channels.run(
        cohort, options, summaries=summaries
    )


def announce(folder: Folder) -> Iterator[str | pd.DataFrame]:
    yield "Network-wide weights:"
    yield folder.table("synchrony")
    found = folder.table("findings")
    yield f"{len(found)} findings at a family-wise rate of {ALPHA:g} over all regions, edges, signs and bands"
    if len(found):
        yield found[:_MOST_PRINTED]
    if folder.attrs["hub_correction"] == "fdr":
        yield "Hubs at a false discovery rate of 0.05 within each band and sign:"
        yield folder.table("hubs").query("hub")[["band", "sign", "region", "z", "q"]]


def _save(folder: Folder, name: str, result: xr.Dataset) -> xr.Dataset:
    """Save a further result. A patient who failed in it has failed in the folder, and so is tried again."""
    failures = {patient: result.attrs["left_out"][patient] for patient in result.attrs["failed"]}
    folder.attrs["left_out"] = failures | folder.attrs["left_out"]
    folder.attrs["failed"] = list(dict.fromkeys([*folder.attrs["failed"], *failures]))
    return folder.save(name, result)


def _oscillation_options(options: Options, centres: np.ndarray) -> OscillationOptions:
    """The study's trials and seed, in the windows that have these centres."""
    shared = EpochOptions.model_fields.keys() - WaveletOptions.model_fields.keys() | {"window", "seed"}
    return OscillationOptions(
        tmin=round(centres[0] - options.window / 2, 9),
        tmax=round(centres[-1] + options.window / 2, 9),
        n_permutations=max(options.n_permutations, SHUFFLES),
        **{name: getattr(options, name) for name in shared},
    )


def _write_oscillations(output: Output[Options], options: Options, centres: np.ndarray) -> None:
    folder = output.folder
    oscillations = _save(
        folder, "oscillations", detect(output.cohort, _oscillation_options(options, centres))
    )
    folder.save_table("oscillation_counts", to_table(oscillation_counts(oscillations)))
    found = oscillatory_channels(oscillations)
    folder.save_table("oscillatory_channels", found)
    narrowed = options.model_copy(
        update={"channels": found, "min_patients": 1, "min_contacts": 1, "power": False}
    )
    try:
        subnetwork = folder.save("subnetwork", output.analysis.run(output.cohort, narrowed))
    except InputError:
        warn(
            f"The {len(found)} channels with an oscillatory effect join no two regions: there is no subnetwork."
        )
    else:
        folder.save_table("subnetwork", to_table(strength.time_frequency_map(subnetwork)))
        counts = [to_table(edge_counts(subnetwork, band)).assign(band=band) for band in bands_of(subnetwork)]
        folder.save_table("subnetwork_edge_counts", pd.concat(counts).set_index("band").reset_index())
