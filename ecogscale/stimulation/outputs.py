"""The folder of a stimulation study: every site, and every group test."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr

from ecogscale.errors import listing, warn
from ecogscale.framework.analysis import Output
from ecogscale.readers.tables.cells import read_table
from ecogscale.stimulation import group
from ecogscale.stimulation.counts import channel_counts, site_counts
from ecogscale.stimulation.options import Options
from ecogscale.stimulation.spectrograms import strongest_spectrogram
from ecogscale.stimulation.tables import channel_table, conclusions, site_table
from ecogscale.stimulation.white_matter import white_matter
from ecogscale.store.folders import Folder

_TABLES = (".tsv", ".csv", ".xlsx")


def write(output: Output[Options], result: xr.Dataset) -> None:
    folder, options = output.folder, output.options
    folder.save("activation", result)
    over = options.over
    categories = _categories(result, options.white_matter) if options.white_matter else None
    tables = {
        "sites": site_table(result),
        "channels": channel_table(result),
        "against_zero": group.against_zero(result, over=over),
        "whole_brain_power": group.whole_brain_power(result, over=over),
        "site_counts": site_counts(result, over=over),
        "channel_counts": channel_counts(result),
    }
    tests: dict[str, Callable[..., pd.DataFrame]] = {
        "by_frequency": partial(group.by_frequency, categories=categories),
        "hub_terciles": partial(group.hub_terciles, categories=categories),
        "strongest_and_weakest": group.strongest_and_weakest,
        "parameter_effects": group.parameter_effects,
    }
    for name, test in tests.items():
        by_band = {band: test(result, band, over=over) for band in tables["sites"]["band"].unique()}
        tables[name] = pd.concat(by_band, names=["band"]).reset_index("band")
    for name in ("by_frequency", "hub_terciles"):
        tables[name]["sites"] = "all" if categories is None else "in or near white matter"
    if categories is not None:
        tables["white_matter"] = categories
        cells = tables["sites"][["band", "network"]].drop_duplicates().itertuples(index=False, name=None)
        found = {
            cell: group.by_white_matter(result, categories, *cell, seed=options.seed, over=over)
            for cell in cells
        }
        tables["by_white_matter"] = pd.concat(found, names=["band", "network"]).reset_index(
            ["band", "network"]
        )
    for name, table in tables.items():
        folder.save_table(name, table)
    if example := strongest_spectrogram(output.cohort, result, options):
        folder.save("spectrogram", example)
        folder.save_table("spectrogram", example.to_dataframe().reset_index())


def announce(folder: Folder) -> Iterator[str | pd.DataFrame]:
    excluded = folder.table("channels")["excluded"].value_counts().drop("", errors="ignore")
    yield f"{folder.table('sites')['site'].nunique()} sites of {len(folder.attrs['patients'])} patients"
    yield "channels excluded (see channels.tsv): " + ", ".join(f"{n} {why}" for why, n in excluded.items())
    yield "activation against zero (conclude from p_fwe, which is corrected over the rows):"
    yield conclusions(folder.table("against_zero"))


def _read_categories(path: str) -> pd.DataFrame:
    columns = ["patient", "site", "category"]
    table = read_table(Path(path), columns, dict.fromkeys(columns, ())).cells
    return pd.DataFrame({"site": table["patient"] + "/" + table["site"], "category": table["category"]})


def _tabled_categories(result: xr.Dataset, paths: Sequence[str]) -> pd.DataFrame:
    """A site takes its category from the first table that has it."""
    table = _read_categories(paths[0])
    for path in paths[1:]:
        more = _read_categories(path)
        table = pd.concat([table, more[~more["site"].isin(table["site"])]], ignore_index=True)
    known = {*result["site"].values, *result.attrs["left_out_sites"]}
    if unknown := [site for site in table["site"] if site not in known]:
        warn(
            f"These rows of white_matter have no effect, as they name no site that was analysed: {listing(unknown)}. "
            "sites.tsv shows how the sites are spelt."
        )
    return table


def _categories(result: xr.Dataset, sources: Sequence[str]) -> pd.DataFrame:
    """From tables of labels, or from files whose paths may have {patient} in them."""
    if sources[0].endswith(_TABLES):
        if others := [source for source in sources if not source.endswith(_TABLES)]:
            warn(f"white_matter begins with a table of categories, so {listing(others)} will have no effect.")
        return _tabled_categories(result, [source for source in sources if source.endswith(_TABLES)])
    if not any("{patient}" in source for source in sources):
        return white_matter(result, list(sources))
    return white_matter(
        result, {p: [s.replace("{patient}", p) for s in sources] for p in result.attrs["patients"]}
    )
