"""The report's pictures of networks, from their folder."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.drawing.wording import WIDE
from ecogscale.networks.nulls.cells import band_limits, in_interval
from ecogscale.networks.options import Options
from ecogscale.networks.pictures import charts, figures
from ecogscale.networks.statistics.edges import CONDITIONS, as_matrices
from ecogscale.schema import XYZ
from ecogscale.spectral.bands import band_label

_EDGE_Z = 2.5
_MOST_BANDS, _FEW_REGIONS = 6, 24


def draw(out: es.Outputs[Options], contrast: xr.Dataset) -> None:
    """The bands that have findings come first."""
    synchrony, hubs = out.read("synchrony"), out.read("hubs")
    leading = out.read("findings").query("kind != 'power'")["band"] if out.path("findings.tsv") else ()
    bands = list(dict.fromkeys([*leading, *synchrony["band"]]))
    for band in bands[:1]:
        _band(out, band, hubs[hubs["band"] == band])
    if len(synchrony):
        _whole_network(out, synchrony)
    else:
        out.attention.append("No edge has as many patients as min_patients asks for, so none was tested.")
    out.picture("The patients who sample each edge.", figures.coverage, contrast, size=_matrix_size(contrast))
    for band in bands[1:_MOST_BANDS]:
        _band(out, band, hubs[hubs["band"] == band])
    if out.path("edge_maps.tsv"):
        _details(out, bands[0])
    _power(out)
    _oscillations(out)


def _whole_network(out: es.Outputs[Options], synchrony: pd.DataFrame) -> None:
    grid = out.read("time_frequency").set_index(["sign", "freq", "window"]).to_xarray()
    draw = partial(figures.time_frequency, alpha=0)
    out.picture("The whole network over time and frequency.", draw, grid, size=WIDE)
    out.picture(
        "The whole network in each band.",
        charts.against_chance,
        _bands_grid(synchrony, "sign").assign_attrs(band_limits=out.bands),
    )


def _rows(out: es.Outputs[Options], name: str, band: str) -> pd.DataFrame:
    table = out.read(name)
    return table[table["band"] == band].drop(columns=["band", "band_low", "band_high"], errors="ignore")


def _matrix_size(network: xr.Dataset) -> tuple[float, float]:
    return (10, 9) if network.sizes["region_a"] > _FEW_REGIONS else (5.4, 4.2)


def _band(out: es.Outputs[Options], band: str, hubs: pd.DataFrame) -> None:
    label = band_label(band, out.bands)
    network, marked = _network(out, band), hubs.set_index(["sign", "region"])[["hub"]].to_xarray()
    draw = partial(figures.connectome, threshold=_EDGE_Z)
    out.picture(f"{label}: strong edges, and hubs in black.", draw, network, marked, size=WIDE)
    out.picture(f"{label}: every edge.", figures.adjacency, network, size=_matrix_size(network))
    courses = _rows(out, "time_courses", band).set_index(["sign", "region", "window"]).to_xarray()
    out.picture(f"{label}: the strongest regions.", figures.time_courses, courses)
    _network_layer(out, label, network, hubs)


def _details(out: es.Outputs[Options], band: str) -> None:
    """More pictures of one band: that of the strongest finding, or else the lowest."""
    label = band_label(band, out.bands)
    out.picture(f"{label}: each kind of trial's own connectivity.", figures.conditions, _network(out, band))
    lobes = _rows(out, "lobe_time_courses", band).set_index(["sign", "lobe", "window"]).to_xarray()
    caption = f"{label}: lobes over time. The numbers count their regions with an uncorrected p under 0.05."
    out.picture(caption, figures.lobe_time_courses, lobes)
    ends = ["region_a", "region_b"]
    for name, index, draw, text in (
        ("edge_maps", ["freq", "window"], figures.effect_map, "at every frequency"),
        ("edge_time_courses", ["window"], figures.effect_course, "over time"),
    ):
        (a, b), rows = next(iter(_rows(out, name, band).groupby(ends, sort=False)))
        edge = rows.drop(columns=ends).set_index(index).to_xarray().assign_attrs(title=f"{a} – {b}")
        out.picture(f"{label}: the strongest edge, {text}.", draw, edge)
    for contrast, rows in out.read("brain_wide").groupby("contrast", sort=False):
        cells = rows.set_index(["freq", "window"])[["z"]].to_xarray()
        out.picture(f"The mean {contrast} of the whole brain.", figures.effect_map, cells)
    patients = _rows(out, "hubs_across_patients", band).set_index("region").to_xarray()
    caption = f"{label}: hubs over patients, whose number is in brackets. Fewer than six cannot pass."
    out.picture(caption, charts.hubs_across_patients, patients)


def _bands_grid(table: pd.DataFrame, *dims: str) -> xr.Dataset:
    """A table over bands and `dims`, with the labels in their own order."""
    labels = {dim: table[dim].unique().tolist() for dim in ("band", *dims)}
    return table.set_index(list(labels)).to_xarray().reindex(labels)


def _power(out: es.Outputs[Options]) -> None:
    """Pictures of the band and the region in which power differs most."""
    if not out.path("power_maps.tsv"):  # No region has enough patients, or power was not contrasted.
        return
    band, region = out.read("power").sort_values("z", key=abs).iloc[-1][["band", "region"]]
    limits = band_limits(out.open("power"))
    label = band_label(band, limits)
    regions = _rows(out, "power", band).set_index("region")
    effects = regions.assign(p_fwe=regions["p_study"]).to_xarray()
    out.picture(f"{label}: power by region.", charts.regional_effects, effects)
    rows = _rows(out, "power_time_courses", band)
    course = rows[rows["region"] == region].set_index("window").to_xarray()
    out.picture(f"{label}: power in {region}, where it differs most.", figures.effect_course, course)
    rows = out.read("power_maps")
    cells = rows[rows["region"] == region].set_index(["freq", "window"])[["z"]].to_xarray()
    out.picture(f"Power in {region}.", figures.effect_map, cells)
    counts = _bands_grid(out.read("channel_counts"), "sign", "window").assign_attrs(band_limits=limits)
    out.picture("Channels with a power effect, in the band that has most.", charts.channel_counts, counts)
    if out.path("regional_power_synchrony.tsv") and len(tied := out.read("regional_power_synchrony")):
        band = tied["band"].iloc[0]
        label = band_label(band, limits)
        own = tied[tied["band"] == band].set_index("region").to_xarray()
        out.picture(f"{label}: power against synchrony in each region.", charts.regional_effects, own)
        caption = f"{label}: power against synchrony, a point for each region and window."
        out.picture(caption, figures.power_synchrony, _power_and_strength(out, band))


def _power_and_strength(out: es.Outputs[Options], band: str) -> xr.Dataset:
    """The two maps of `networks.power_synchrony`, from their tables."""
    tables = {
        "strength": _rows(out, "time_courses", band).query("sign == 'net'"),
        "power": _rows(out, "power_time_courses", band),
    }
    maps = {name: table.set_index(["region", "window"])["z"] for name, table in tables.items()}
    both = pd.DataFrame(maps).to_xarray().assign_attrs(interval=out.attrs.get("interval"))
    return both.isel(window=in_interval(both, None))


def _oscillations(out: es.Outputs[Options]) -> None:
    if not out.path("oscillation_counts.tsv"):
        return
    out.lines.append(
        f"Channels that oscillate more in low gamma: {len(out.read('oscillatory_channels'))}. Each is tested "
        "alone, at a false discovery rate of 0.1, so chance alone lists up to one channel in ten."
    )
    counts = out.read("oscillation_counts").set_index(["freq", "window"]).to_xarray()
    out.picture("Channels with an oscillatory effect.", figures.oscillation_counts, counts)
    if out.path("subnetwork.tsv"):
        grid = out.read("subnetwork").set_index(["sign", "freq", "window"]).to_xarray()
        out.picture("The subnetwork of those channels.", partial(figures.time_frequency, alpha=0), grid)


def _network(out: es.Outputs[Options], band: str) -> xr.Dataset:
    """A band's table of edges as `networks.adjacency` gave it, with the strictest p that the table has."""
    edges, regions = _rows(out, "edges", band), out.open("contrast")["n_patients"].coords
    ends = tuple(regions.indexes[dim].get_indexer(edges[dim]) for dim in ("region_a", "region_b"))
    columns = {name: edges[name].to_numpy() for name in ("z", *CONDITIONS) if name in edges}
    p_fwe = edges.get("p_study", edges["p_fwe"]).to_numpy()
    return as_matrices(xr.Dataset(coords=regions), ends, **columns, p_fwe=p_fwe)


def _network_layer(out: es.Outputs[Options], label: str, network: xr.Dataset, hubs: pd.DataFrame) -> None:
    names, z = network["region_a"].values, network["z"].values
    nodes = pd.DataFrame({axis: network[f"region_{axis}"].values for axis in XYZ}).assign(label=names)
    nodes["value"] = nodes["label"].map(hubs[hubs["sign"] == "net"].set_index("region")["z"])
    out.brain(f"{label}: edges beyond z = {_EDGE_Z:g}", nodes, np.where(np.abs(z) >= _EDGE_Z, z, 0))
