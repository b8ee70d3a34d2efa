"""The report's section on networks, from their folder."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.drawing.section import WIDE, Section
from ecogscale.drawing.wording import SOLOMON_2019, hertz, quoted
from ecogscale.errors import listing
from ecogscale.framework.analysis import Presentation
from ecogscale.networks.nulls.ensemble import in_interval
from ecogscale.networks.pictures import charts, figures
from ecogscale.networks.statistics.edges import CONDITIONS, as_matrices
from ecogscale.networks.statistics.tables import ALPHA
from ecogscale.schema import XYZ, Attrs
from ecogscale.store.cohort import Cohort
from ecogscale.store.folders import Folder

_EDGE_Z = 2.5
_MOST_BANDS, _FEW_REGIONS, _MOST_NAMED = 6, 24, 3
_FOLDED = {
    "power": "Power, the largest effects first",
    "hubs_across_patients": "Hubs over patients, corrected within each band",
    "core_against_outside": "Power against synchrony, in the core and outside it",
    "channel_counts": "Counts of channels whose power differs",
}
_METRICS = {
    "plv": "phase-locking value",
    "wpli": "weighted phase lag index",
    "ppc": "pairwise phase consistency",
    "wpli_debiased": "debiased weighted phase lag index",
}


def _section(folder: Folder, _cohort: Cohort) -> Section:
    section = Section("Networks", ["Positive z is more synchrony in trials whose label is true."])
    synchrony, hubs = folder.table("synchrony"), folder.table("hubs")
    if folder.has("findings.tsv"):
        found = _findings(section, folder)
        bands = list(dict.fromkeys([*found["band"][found["kind"] != "power"], *synchrony["band"]]))
    else:
        section.findings.append(
            f"{hubs['hub'].sum()} hubs pass a false discovery rate within their band and sign."
        )
        section.attention.append(
            "An earlier release wrote this result. Its hubs are corrected only within each band and sign, so some "
            "may be chance. Run the analysis again."
        )
        section.table("Hubs, by false discovery rate", hubs[hubs["hub"]].drop(columns="hub"))
        bands = list(synchrony["band"].unique())
    section.table("Synchrony of the whole network", synchrony, folded=True)
    section.table("Counts of significant edges", folder.table("edge_counts"), folded=True)
    for name, caption in _FOLDED.items():
        if folder.has(f"{name}.tsv"):
            section.table(caption, folder.table(name).sort_values("p", kind="stable"), folded=True)
    for band in bands[:1]:
        _band(section, folder, band, hubs[hubs["band"] == band])
    if len(synchrony):
        _whole_network(section, folder, synchrony)
    else:
        section.attention.append("No edge has as many patients as min_patients asks for, so none was tested.")
    contrast = folder.result("contrast")
    section.picture(
        "The patients who sample each edge.", figures.coverage, contrast, size=_matrix_size(contrast)
    )
    for band in bands[1:_MOST_BANDS]:
        _band(section, folder, band, hubs[hubs["band"] == band])
    if folder.has("edge_maps.tsv"):
        _details(section, folder, bands[0])
    _power(section, folder)
    _oscillations(section, folder)
    return section


def _whole_network(section: Section, folder: Folder, synchrony: pd.DataFrame) -> None:
    grid = folder.table("time_frequency").set_index(["sign", "freq", "window"]).to_xarray()
    draw = partial(figures.time_frequency, alpha=0)
    section.picture("The whole network over time and frequency.", draw, grid, size=WIDE)
    section.picture("The whole network in each band.", charts.against_chance, _bands_grid(synchrony, "sign"))


def _findings(section: Section, folder: Folder) -> pd.DataFrame:
    found, bands = folder.table("findings"), folder.table("bands").query("contrast == 'synchrony'")
    section.findings.append(_in_a_sentence(found))
    section.lines.append(
        f"Of studies in which the two kinds of trial do not differ, {ALPHA:.0%} have any finding. The other tables "
        "and the pictures describe the data, and their p is uncorrected unless its name says so."
    )
    section.attention += folder.attrs.get("confounds", [])
    section.lines += [
        f"The band {row.band} shares frequencies with {row.overlaps}, so one effect may show in both."
        for row in bands[bands["overlaps"] != ""].itertuples()
    ]
    if len(found):
        section.table("Findings", found)
    if folder.attrs["hub_correction"] == "fdr":
        section.lines.append(
            "The hubs in the pictures pass only a false discovery rate within their band and sign."
        )
    return found


def _in_a_sentence(found: pd.DataFrame) -> str:
    corrected = f"family-wise p ≤ {ALPHA:g}, by the maximum over all regions, edges, signs and bands"
    parts = []
    for (band, is_power, rises), own in found.groupby(
        ["band", found["kind"] == "power", _rises(found)], sort=False
    ):
        regions, edges = (
            own[own["kind"].isin(["hub", "power"])]["region"].unique(),
            (own["kind"] == "edge").sum(),
        )
        places = ["the whole network"] if (own["kind"] == "network").any() else []
        places += [f"{edges} edge{'' if edges == 1 else 's'}"] if edges else []
        places += (
            [f"{'' if is_power else 'the hubs '}{listing(regions, _MOST_NAMED)}"] if len(regions) else []
        )
        measure = "power" if is_power else "synchrony"
        parts.append(f"{band} {measure} is {'greater' if rises else 'less'} in {', in '.join(places)}")
    if not parts:
        return f"Nothing differs between the two kinds of trial ({corrected})."
    more = f"; and {len(parts) - _MOST_NAMED} more" if len(parts) > _MOST_NAMED else ""
    return f"In label-true trials, {'; '.join(parts[:_MOST_NAMED])}{more} ({corrected})."


def _rises(found: pd.DataFrame) -> pd.Series:
    """A large strength of asynchronous edges has a positive z."""
    return (found["z"] > 0) & (found["sign"] != "asynchronous")


def _rows(folder: Folder, name: str, band: str) -> pd.DataFrame:
    table = folder.table(name)
    return table[table["band"] == band].drop(columns="band")


def _matrix_size(network: xr.Dataset) -> tuple[float, float]:
    return (10, 9) if network.sizes["region_a"] > _FEW_REGIONS else (5.4, 4.2)


def _band(section: Section, folder: Folder, band: str, hubs: pd.DataFrame) -> None:
    network, marked = _network(folder, band), hubs.set_index(["sign", "region"])[["hub"]].to_xarray()
    draw = partial(figures.connectome, threshold=_EDGE_Z)
    section.picture(f"{band}: strong edges, and hubs in black.", draw, network, marked, size=WIDE)
    section.picture(f"{band}: every edge.", figures.adjacency, network, size=_matrix_size(network))
    courses = _rows(folder, "time_courses", band).set_index(["sign", "region", "window"]).to_xarray()
    section.picture(f"{band}: the strongest regions.", figures.time_courses, courses)
    _network_layer(section, band, network, hubs)


def _details(section: Section, folder: Folder, band: str) -> None:
    """More pictures of one band: that of the strongest finding, or else the lowest."""
    section.picture(
        f"{band}: each kind of trial's own connectivity.", figures.conditions, _network(folder, band)
    )
    lobes = _rows(folder, "lobe_time_courses", band).set_index(["sign", "lobe", "window"]).to_xarray()
    caption = f"{band}: lobes over time. The numbers count their regions with an uncorrected p under 0.05."
    section.picture(caption, figures.lobe_time_courses, lobes)
    ends = ["region_a", "region_b"]
    for name, index, draw, text in (
        ("edge_maps", ["freq", "window"], figures.effect_map, "at every frequency"),
        ("edge_time_courses", ["window"], figures.effect_course, "over time"),
    ):
        (a, b), rows = next(iter(_rows(folder, name, band).groupby(ends, sort=False)))
        edge = rows.drop(columns=ends).set_index(index).to_xarray().assign_attrs(title=f"{a} – {b}")
        section.picture(f"{band}: the strongest edge, {text}.", draw, edge)
    for contrast, rows in folder.table("brain_wide").groupby("contrast", sort=False):
        cells = rows.set_index(["freq", "window"])[["z"]].to_xarray()
        section.picture(f"The mean {contrast} of the whole brain.", figures.effect_map, cells)
    patients = _rows(folder, "hubs_across_patients", band).set_index("region").to_xarray()
    caption = f"{band}: hubs over patients, whose number is in brackets. Fewer than six cannot pass."
    section.picture(caption, charts.hubs_across_patients, patients)


def _bands_grid(table: pd.DataFrame, *dims: str) -> xr.Dataset:
    """A table over bands and `dims`, with the labels in their own order."""
    labels = {dim: table[dim].unique().tolist() for dim in ("band", *dims)}
    return table.set_index(list(labels)).to_xarray().reindex(labels)


def _power(section: Section, folder: Folder) -> None:
    """Pictures of the band and the region in which power differs most."""
    if not folder.has("power_maps.tsv"):  # No region has enough patients, or power was not contrasted.
        return
    band, region = folder.table("power").sort_values("z", key=abs).iloc[-1][["band", "region"]]
    regions = _rows(folder, "power", band).set_index("region")
    effects = regions.assign(p_fwe=regions["p_study"]).to_xarray()
    section.picture(f"{band}: power by region.", charts.regional_effects, effects)
    rows = _rows(folder, "power_time_courses", band)
    course = rows[rows["region"] == region].set_index("window").to_xarray()
    section.picture(f"{band}: power in {region}, where it differs most.", figures.effect_course, course)
    rows = folder.table("power_maps")
    cells = rows[rows["region"] == region].set_index(["freq", "window"])[["z"]].to_xarray()
    section.picture(f"Power in {region}.", figures.effect_map, cells)
    counts = _bands_grid(folder.table("channel_counts"), "sign", "window")
    section.picture("Channels with a power effect, in the band that has most.", charts.channel_counts, counts)
    if folder.has("regional_power_synchrony.tsv") and len(tied := folder.table("regional_power_synchrony")):
        band = tied["band"].iloc[0]
        own = tied[tied["band"] == band].set_index("region").to_xarray()
        section.picture(f"{band}: power against synchrony in each region.", charts.regional_effects, own)
        caption = f"{band}: power against synchrony, a point for each region and window."
        section.picture(caption, figures.power_synchrony, _power_and_strength(folder, band))


def _power_and_strength(folder: Folder, band: str) -> xr.Dataset:
    """The two maps of `networks.power_synchrony`, from their tables."""
    tables = {
        "strength": _rows(folder, "time_courses", band).query("sign == 'net'"),
        "power": _rows(folder, "power_time_courses", band),
    }
    maps = {name: table.set_index(["region", "window"])["z"] for name, table in tables.items()}
    both = pd.DataFrame(maps).to_xarray().assign_attrs(interval=folder.attrs.get("interval"))
    return both.isel(window=in_interval(both, None))


def _oscillations(section: Section, folder: Folder) -> None:
    if not folder.has("oscillation_counts.tsv"):
        return
    section.lines.append(
        f"Channels that oscillate more in low gamma: {len(folder.table('oscillatory_channels'))}. Each is tested "
        "alone, at a false discovery rate of 0.1, so chance alone lists up to one channel in ten."
    )
    counts = folder.table("oscillation_counts").set_index(["freq", "window"]).to_xarray()
    section.picture("Channels with an oscillatory effect.", figures.oscillation_counts, counts)
    if folder.has("subnetwork.tsv"):
        grid = folder.table("subnetwork").set_index(["sign", "freq", "window"]).to_xarray()
        section.picture("The subnetwork of those channels.", partial(figures.time_frequency, alpha=0), grid)


def _network(folder: Folder, band: str) -> xr.Dataset:
    """A band's table of edges as `networks.adjacency` gave it, with the strictest p that the table has."""
    edges, regions = _rows(folder, "edges", band), folder.result("contrast")["n_patients"].coords
    ends = tuple(regions.indexes[dim].get_indexer(edges[dim]) for dim in ("region_a", "region_b"))
    columns = {name: edges[name].to_numpy() for name in ("z", *CONDITIONS) if name in edges}
    p_fwe = edges.get("p_study", edges["p_fwe"]).to_numpy()
    return as_matrices(xr.Dataset(coords=regions), ends, **columns, p_fwe=p_fwe)


def _network_layer(section: Section, band: str, network: xr.Dataset, hubs: pd.DataFrame) -> None:
    names, z = network["region_a"].values, network["z"].values
    nodes = pd.DataFrame({axis: network[f"region_{axis}"].values for axis in XYZ}).assign(label=names)
    nodes["value"] = nodes["label"].map(hubs[hubs["sign"] == "net"].set_index("region")["z"])
    section.points(f"{band}: edges beyond z = {_EDGE_Z:g}", nodes, np.where(np.abs(z) >= _EDGE_Z, z, 0))


def _methods(a: Attrs) -> str:
    split = f", split by {quoted(a['label'])}," if a["label"] else ""
    tested = " Tests covered {:g} to {:g} s.".format(*a["interval"]) if a.get("interval") else ""
    within = ["sessions", *a.get("shuffle_within", ())]
    steps = {
        "subtract_evoked": " Each kind of trial's mean response was subtracted first.",
        "mirror_at_onset": " The signal after each event was replaced by the mirror image of that before it.",
        "hub_correction": " Findings were corrected over regions, edges, signs and bands by the maximum statistic.",
    }
    further = "".join(text for name, text in steps.items() if a.get(name))
    if a["label"] == "retrieval_search" and a.get("match_search"):
        further += (
            " Each recall had one search trial, matched in time into the period and since earlier speech."
        )
    return (
        f"Following Solomon (2019), events of type {quoted(a['trial_type'])}{split} were contrasted in "
        f"{len(a['patients'])} patients with at least {a['min_trials']} trials of each kind. Phase came from "
        f"{a['n_cycles']:g}-cycle Morlet wavelets at {len(a['freqs'])} frequencies ({hertz(a['freqs'])}), and "
        f"synchrony was the {_METRICS[a['metric']]} in {1000 * a['window']:g} ms windows from {a['tmin']:g} to "
        f"{a['tmax']:g} s. Differences were averaged over the channel pairs that join two regions and then over "
        f"patients, for edges with at least {a['min_patients']} patients, and compared with {a['n_permutations']} "
        f"shuffles of the labels within {' and '.join(within)} (seed {a['seed']}).{tested}{further}"
    )


def _planted(folder: Folder, truth: Attrs) -> Iterator[tuple[str, str]]:
    if not folder.has("findings.tsv"):
        return
    found, regions, band = folder.table("findings"), truth["regions"], truth["band"]
    planted = as_planted(found, regions, band)
    edges, hubs = (found[planted & (found["kind"] == kind)] for kind in ("edge", "hub"))
    yield (
        f"{band} synchrony in recalled words among {listing(regions)}: {math.comb(len(regions), 2)} edges",
        f"{len(edges)} of those edges, and {hubs['region'].nunique()} of those regions as hubs",
    )
    yield "nothing in any other band or region, or in power", f"{(~planted).sum()} other findings"


def as_planted(found: pd.DataFrame, regions: list[str], band: str) -> pd.Series:
    """Which findings a rise of synchrony among these regions accounts for."""
    among = found[["region", "other_region"]].isin([*regions, ""]).all(axis=1)
    rising = (found["z"] > 0) & found["sign"].isin(["synchronous", "net"])
    return among & rising & (found["band"] == band)


PRESENTATION = Presentation(_section, _methods, (SOLOMON_2019,), _planted)
