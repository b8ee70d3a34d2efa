"""A whole study: every site, and every group test, written to one folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ecogscale.anatomy.atlas import Atlas
from ecogscale.readers.tables import read_table
from ecogscale.stimulation import group
from ecogscale.stimulation.analysis import METHOD_VERSION, analyse
from ecogscale.stimulation.baselines import Baseline
from ecogscale.stimulation.connectomes import Connectome
from ecogscale.stimulation.tables import channel_table, site_table
from ecogscale.stimulation.white_matter import white_matter as measure_white_matter
from ecogscale.store.cohort import Cohort
from ecogscale.store.folders import Folder

VERSIONS = (METHOD_VERSION,)


def write_study(
    cohort: Cohort,
    out: Folder,
    *,
    baseline_task: str | None = None,
    baseline_events: str | None = None,
    baseline_seconds: float | None = None,
    connectome: str | None = None,
    connectome_atlas: str | None = None,
    connectome_surfaces: Sequence[str] | None = None,
    connectome_z: bool = False,
    white_matter: Sequence[str] = (),
    **options: Any,
) -> None:
    """Takes the flat options of the command; the rest are those of `analyse`."""
    if connectome:
        atlas = Atlas(connectome_atlas) if connectome_atlas else None
        values = "z" if connectome_z else "correlation"
        options["connectome"] = Connectome(
            connectome, atlas=atlas, surfaces=connectome_surfaces, values=values
        )
    result = analyse(cohort, baseline=Baseline(baseline_task, baseline_events, baseline_seconds), **options)
    out.save("activation", result)
    out.attrs |= result.attrs
    tests = {"by_frequency": group.by_frequency, "strongest_and_weakest": group.strongest_and_weakest}
    tests |= {"hub_terciles": group.hub_terciles, "parameter_effects": group.parameter_effects}
    tables = {"sites": site_table(result), "channels": channel_table(result)}
    tables |= {
        "against_zero": group.against_zero(result),
        "whole_brain_power": group.whole_brain_power(result),
    }
    bands = tables["sites"]["band"].unique()
    for name, test in tests.items():
        tables[name] = pd.concat({band: test(result, band) for band in bands}, names=["band"]).reset_index(
            "band"
        )
    if white_matter:
        categories = tables["white_matter"] = _categories(result, white_matter)
        cells = tables["sites"][["band", "network"]].drop_duplicates().itertuples(index=False, name=None)
        found = {
            cell: group.by_white_matter(result, categories, *cell, seed=result.attrs["seed"])
            for cell in cells
        }
        tables["by_white_matter"] = pd.concat(found, names=["band", "network"]).reset_index(
            ["band", "network"]
        )
    for name, table in tables.items():
        out.save_table(name, table)


def _categories(result: Any, sources: Sequence[str]) -> pd.DataFrame:
    """From a table of labels, or from files whose paths may have {patient} in them."""
    if sources[0].endswith((".tsv", ".csv", ".xlsx")):
        columns = ["patient", "site", "category"]
        table = read_table(Path(sources[0]), columns, dict.fromkeys(columns, ())).cells
        return pd.DataFrame({"site": table["patient"] + "/" + table["site"], "category": table["category"]})
    if not any("{patient}" in source for source in sources):
        return measure_white_matter(result, list(sources))
    return measure_white_matter(
        result, {p: [s.replace("{patient}", p) for s in sources] for p in result.attrs["patients"]}
    )
