"""The folder of a stimulation study: every site, and every group test."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.drawing.wording import SOLOMON_2019
from ecogscale.errors import counted, listing, warn
from ecogscale.files.cells import read_table
from ecogscale.stimulation import group, wording
from ecogscale.stimulation.counts import channel_counts, site_counts
from ecogscale.stimulation.options import Options
from ecogscale.stimulation.spectrograms import strongest_spectrogram
from ecogscale.stimulation.tables import channel_table, conclusions, site_table
from ecogscale.stimulation.white_matter import white_matter

_TABLES = (".tsv", ".csv", ".xlsx")
_FOLDED_TABLES = (
    "sites",
    "whole_brain_power",
    "by_white_matter",
    "strongest_and_weakest",
    "hub_terciles",
    "parameter_effects",
    "site_counts",
    "channel_counts",
)


def outputs(out: es.Outputs[Options]) -> None:
    out.bands = out.attrs["bands"]
    out.store("activation")
    out.tables(lambda: _tables(out.result, out.options))
    out.store("spectrogram", lambda: strongest_spectrogram(out.cohort, out.result, out.options))
    if out.path("spectrogram.zarr"):
        out.tables(lambda: {"spectrogram": out.open("spectrogram").to_dataframe().reset_index()})

    tests, sites = out.read("against_zero"), out.read("sites").drop_duplicates("site")
    out.title, out.methods, out.references = "Stimulation", wording.methods(out.attrs, sites), [SOLOMON_2019]
    out.lines.append("Activation is how far a site's effect on power follows its connectivity.")
    out.planted = partial(wording.planted_and_found, tests)
    if "p_fwe" in tests:  # The first release had no corrected test.
        out.findings.append(wording.conclusion(tests, out.bands))
    else:
        out.attention.append(
            "An earlier release wrote this result, and its p-values are too small. Run it again."
        )
    out.attention += [f"Site {site} was refused: {why}" for site, why in out.attrs["left_out_sites"].items()]
    excluded = out.read("channels")["excluded"].value_counts().drop("", errors="ignore")
    out.printed += [
        f"{counted(len(sites), 'site')} of {counted(len(out.attrs['patients']), 'patient')}",
        "channels excluded (see channels.tsv): " + ", ".join(f"{n} {why}" for why, n in excluded.items()),
    ]
    out.show(
        "Activation against zero (conclude from p_fwe, which is corrected over the rows)",
        conclusions(tests),
        printed=True,
    )
    for name in _FOLDED_TABLES:
        out.show(name.replace("_", " ").capitalize(), name, folded=True)
    out.show("Channels excluded, summed over sites", excluded.reset_index(name="channels"), folded=True)
    if out.is_report:
        from ecogscale.stimulation.report import draw  # Matplotlib is slow to import.

        draw(out)


def _tables(result: xr.Dataset, options: Options) -> dict[str, pd.DataFrame]:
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
        by_cell = {
            cell: group.by_white_matter(result, categories, *cell, seed=options.seed, over=over)
            for cell in cells
        }
        tables["by_white_matter"] = pd.concat(by_cell, names=["band", "network"]).reset_index(
            ["band", "network"]
        )
    return tables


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
