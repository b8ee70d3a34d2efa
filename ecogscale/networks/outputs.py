"""A whole study's contrasts, every test on them, and what is said of those."""

from functools import partial

import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.drawing.wording import SOLOMON_2019
from ecogscale.networks import wording
from ecogscale.networks.context import CHANNELS, OSCILLATIONS, POWER, SUBNETWORK
from ecogscale.networks.measures.channels import channel_counts
from ecogscale.networks.measures.oscillations import oscillation_counts, oscillatory_channels
from ecogscale.networks.nulls.cells import band_limits, bands_of
from ecogscale.networks.nulls.ensemble import LARGE_NULL, without_null
from ecogscale.networks.options import Options
from ecogscale.networks.statistics.edges import edge_counts
from ecogscale.networks.statistics.strength import time_frequency_map
from ecogscale.networks.statistics.tables import ALPHA, band_means, tables_of
from ecogscale.spectral.bands import with_limits
from ecogscale.tables import to_table

_MOST_PRINTED = 40
_FOLDED = {
    "power": "Power, the largest effects first",
    "hubs_across_patients": "Hubs over patients, corrected within each band",
    "core_against_outside": "Power against synchrony, in the core and outside it",
    "channel_counts": "Counts of channels whose power differs",
}


def outputs(out: es.Outputs[Options]) -> None:
    out.store("contrast", lambda: without_null(out.result, LARGE_NULL))
    for part in (POWER, CHANNELS, OSCILLATIONS, SUBNETWORK):
        out.store(part, partial(_further, out, part))
    contrast = out.open("contrast")
    out.store("bands", lambda: None if "band" in contrast.coords else band_means(contrast))
    out.tables(partial(_tables, out, contrast))

    out.title, out.methods, out.references = "Networks", wording.methods(out.attrs), [SOLOMON_2019]
    out.lines.append(f"Positive z is more synchrony in {wording.first_kind(out.attrs)}.")
    out.planted = partial(wording.planted_and_found, out)
    out.bands = band_limits(contrast)
    _conclude(out)
    out.show("Synchrony of the whole network", "synchrony", folded=True, printed=True)
    out.show("Counts of significant edges", "edge_counts", folded=True)
    if out.is_report:
        from ecogscale.networks.pictures.report import draw  # Matplotlib is slow to import.

        for name, caption in _FOLDED.items():
            if out.path(f"{name}.tsv"):
                out.show(caption, out.read(name).sort_values("p", kind="stable"), folded=True)
        draw(out, contrast)


def _further(out: es.Outputs[Options], part: str) -> xr.Dataset | None:
    return without_null(out.parts[part], LARGE_NULL) if part in out.parts else None


def _tables(out: es.Outputs[Options], contrast: xr.Dataset) -> dict[str, pd.DataFrame]:
    """From the stored results, which are not computed again for each test."""
    stored = {
        part: out.open(part) for part in (POWER, CHANNELS, OSCILLATIONS, SUBNETWORK) if part in out.parts
    }
    means = out.open("bands") if out.path("bands.zarr") else contrast
    tables = tables_of(contrast, stored.get(POWER), out.options, means)
    if CHANNELS in stored:
        counts = to_table(channel_counts(stored[CHANNELS]))
        tables["channel_counts"] = with_limits(counts, band_limits(stored[CHANNELS]))
    if OSCILLATIONS in stored:
        tables["oscillation_counts"] = to_table(oscillation_counts(stored[OSCILLATIONS]))
        tables["oscillatory_channels"] = oscillatory_channels(stored[OSCILLATIONS])
    if subnetwork := stored.get(SUBNETWORK):
        tables["subnetwork"] = to_table(time_frequency_map(subnetwork))
        by_band = [to_table(edge_counts(subnetwork, band)).assign(band=band) for band in bands_of(subnetwork)]
        counts = pd.concat(by_band).set_index("band").reset_index()
        tables["subnetwork_edge_counts"] = with_limits(counts, band_limits(subnetwork))
    return tables


def _conclude(out: es.Outputs[Options]) -> None:
    if not out.path("findings.tsv"):
        hubs = out.read("hubs").query("hub").drop(columns="hub")
        out.findings.append(f"{len(hubs)} hubs pass a false discovery rate within their band and sign.")
        out.attention.append(
            "An earlier release wrote this result. Its hubs are corrected only within each band and sign, so some "
            "may be chance. Run the analysis again."
        )
        out.show("Hubs, by false discovery rate", hubs)
        return
    findings, bands = (
        out.read("findings"),
        out.read("bands").query("contrast == 'synchrony' and overlaps != ''"),
    )
    stated, remedies = wording.caveat_sentences(findings)
    out.findings += [wording.in_a_sentence(findings, out.bands, wording.first_kind(out.attrs)), *stated]
    out.lines.append(
        f"Of studies in which the two kinds of trial do not differ, {ALPHA:.0%} have any finding. The other tables "
        "and the pictures describe the data, and their p is uncorrected unless its name says so."
    )
    out.attention += dict.fromkeys([*remedies, *out.attrs.get("confounds", [])])
    out.printed += remedies
    out.lines += [
        f"The band {row.band} shares frequencies with {row.overlaps}, so one effect may show in both."
        for row in bands.itertuples()
    ]
    out.printed.append(
        f"{len(findings)} findings at a family-wise rate of {ALPHA:g} over all regions, edges, signs and bands"
    )
    if "caveat" in findings:
        findings["caveat"] = findings["caveat"].fillna("")
    if len(findings):
        out.show("Findings", findings if out.is_report else findings[:_MOST_PRINTED], printed=True)
    if out.attrs["hub_correction"] == "fdr":
        out.lines.append(
            "The hubs in the pictures pass only a false discovery rate within their band and sign."
        )
        hubs = out.read("hubs").query("hub")[["band", "sign", "region", "z", "q"]]
        out.show("Hubs at a false discovery rate of 0.05 within each band and sign", hubs, printed=True)
