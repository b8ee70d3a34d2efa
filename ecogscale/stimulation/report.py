"""The stimulation analysis's pictures in the report."""

import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.schema import COMMON_SPACE, XYZ
from ecogscale.spectral.bands import band_label
from ecogscale.stimulation import figures, group_figures
from ecogscale.stimulation.options import Options
from ecogscale.stimulation.spectrogram_figure import stimulation_spectrogram


def draw(out: es.Outputs[Options]) -> None:
    result, sites = out.open("activation").compute(), out.read("sites")
    out.picture("Each site, and their mean.", figures.activation, result)
    if out.path("spectrogram.tsv"):
        caption = (
            "The channel whose power rose most in the first band. As the largest of many, it overstates."
        )
        out.picture(caption, stimulation_spectrogram, out.open("spectrogram").compute())
    for number, ((band, network), own) in enumerate(sites.groupby(["band", "network"], sort=False)):
        if number == 0:
            site = own["site"][(own["z"] - own["z"].median()).abs().idxmin()]
            out.picture("The site of median activation.", figures.response, result, site, band, network)
        places = pd.DataFrame({axis: own[f"site_{axis}"] for axis in XYZ})[own["site_space"] == COMMON_SPACE]
        out.brain(
            f"{band_label(band, out.bands)}, {network} (z)",
            places.join(own[["site", "z"]].set_axis(["label", "value"], axis=1)),
        )
    if out.path("site_counts.tsv"):
        _group_pictures(out, result, sites["band"].iloc[0])


def _group_pictures(out: es.Outputs[Options], result: xr.Dataset, band: str) -> None:
    for name, caption, draw in (
        ("hub_terciles", "Stimulating weak and strong hubs", group_figures.hub_response),
        ("by_frequency", "Activation by the frequency of coherence", group_figures.activation_by_frequency),
    ):
        table = out.read(name)
        if len(own := table[table["band"] == band].dropna(subset="mean")):
            out.picture(
                f"{caption}: {band_label(band, out.bands)} power, sites: {own['sites'].iloc[0]}.", draw, own
            )
    for parameter in out.read("parameter_effects")["parameter"].unique():
        caption = f"The five most coherent channels at each setting: {band_label(band, out.bands)} power."
        out.picture(caption, group_figures.response_by_setting, result, parameter, band)
    caption = "Sites at which connectivity predicts a rise or a fall in power."
    out.picture(caption, group_figures.responding_sites, out.read("site_counts"))
