"""For a simulated cohort that says what was planted in it: that, beside what each analysis found."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ecogscale.anatomy.template import grey_matter_grid
from ecogscale.errors import listing
from ecogscale.schema import XYZ, as_positions
from ecogscale.simulate import Field
from ecogscale.store.folders import Folder
from ecogscale.supereeg import Model

Rows = Iterator[tuple[str, str]]


def _supereeg(folder: Folder, field_seed: int) -> Rows:
    xyz = as_positions(grey_matter_grid(16), "grid")
    truth, found = Field(field_seed).correlation(xyz, xyz), Model.load(str(folder.place / "model.zarr"))
    upper = np.triu_indices(len(xyz), 1)
    r = np.corrcoef(truth[upper], found.correlation(xyz).values[upper])[0, 1]
    yield "correlations between all places", f"the model's agree with them at r = {r:.2f}"
    accuracy = folder.table("cohort_accuracy").set_index("measure")["r"]["across"]
    ceiling = np.sqrt(truth[0, 0])
    yield (
        f"each contact's own noise, which limits accuracy to r = {ceiling:.2f}",
        f"accuracy of r = {accuracy:.2f}",
    )


def _networks(folder: Folder, regions: list[str], band: str, unaffected: list[str]) -> Rows:
    edges, planted = folder.table("edges"), set(combinations(sorted(regions), 2))
    own = edges[(edges["band"] == band) & (edges["region_a"] < edges["region_b"])]
    found = set(own[own["p_fwe"] < 0.05][["region_a", "region_b"]].itertuples(index=False, name=None))
    yield (
        f"{band} synchrony in recalled words among {listing(regions)}: {len(planted)} of {len(own)} edges",
        f"{len(found & planted)} of those edges and {len(found - planted)} others, at family-wise p < 0.05",
    )
    rest = edges[edges["band"].isin(unaffected) & (edges["region_a"] < edges["region_b"])]
    yield (
        f"none in {listing(unaffected)}",
        f"{(rest['p_fwe'] < 0.05).sum()} of {len(rest)} edges, corrected within each band",
    )


def _stimulation(folder: Folder, band: str, network: str, unaffected: str) -> Rows:
    tests = folder.table("against_zero").set_index(["network", "band"]).loc[network]
    for name, truth in (
        (band, f"a response in {band} that follows {network}"),
        (unaffected, f"none in {unaffected}"),
    ):
        if name not in tests.index:
            continue
        row = tests.loc[name]
        yield (
            truth,
            f"mean z = {row['mean']:.1f}, p = {row['patient_p']:.2g} over {row['n_patients']:g} patients",
        )


def _sources(folder: Folder, xyz: list[float], time: float) -> Rows:
    peak = folder.table("peaks").set_index("map").loc["dspm"]
    miss = np.linalg.norm(peak[XYZ].to_numpy(dtype=float) - xyz)
    yield (
        f"a dipole at ({', '.join(f'{mm:g}' for mm in xyz)}) that peaks at {1000 * time:g} ms",
        f"a peak {miss:.1f} mm from it, at {1000 * peak['time']:g} ms",
    )


_CHECKS: dict[str, Any] = {
    "supereeg": _supereeg,
    "networks": _networks,
    "stimulation": _stimulation,
    "sources": _sources,
}


def planted_and_found(planted: Mapping[str, Any], folders: Mapping[str, Folder]) -> pd.DataFrame:
    rows = [
        (name, *row) for name, folder in folders.items() for row in _CHECKS[name](folder, **planted[name])
    ]
    return pd.DataFrame(rows, columns=["analysis", "planted", "found"])
