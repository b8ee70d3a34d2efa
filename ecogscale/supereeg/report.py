"""SuperEEG's pictures in the report."""

import pandas as pd

import ecogscale as es
from ecogscale.drawing.brains import brain_map, electrodes
from ecogscale.drawing.wording import WIDE
from ecogscale.errors import InputError
from ecogscale.preprocess.bands import extract_band
from ecogscale.schema import XYZ
from ecogscale.supereeg import figures
from ecogscale.supereeg.maps import information_map
from ecogscale.supereeg.model import Model
from ecogscale.supereeg.options import Options
from ecogscale.supereeg.reconstruction import reconstruct

_TRACE_SECONDS, _TRACE_SAMPLES = 3.0, 60  # at least, since power in windows has few samples a second


def draw(out: es.Outputs[Options], model: Model, table: pd.DataFrame, by_radius: pd.DataFrame | None) -> None:
    out.picture("Accuracy and its baselines.", figures.accuracy, table)
    if by_radius is not None:
        caption = (
            "Accuracy against distance to the nearest electrode that is left, with one standard error over patients. "
            "Most of the brain is centimetres from a patient's electrodes."
        )
        out.picture(caption, figures.accuracy_by_distance, by_radius)
    out.picture("Accuracy at each electrode.", electrodes, table, "across", size=WIDE)
    labels = table["patient"] + " " + table["channel"]
    out.brain("accuracy at each electrode (r)", table.assign(label=labels, value=table["across"]))
    if table["across"].notna().any():
        _typical_electrode(out, model, table)
        information = out.open("maps")["information"] if out.path("maps.zarr") else information_map(table)
        caption = "The mean accuracy of the patients who have electrodes within 20 mm."
        out.picture(caption, brain_map, information, size=WIDE)
        out.brain("accuracy of the patients with electrodes nearby (r)", information)
    out.picture("The model. Colours stop at the 99th percentile.", figures.model_matrix, model)
    for number, _ in enumerate(out.attrs.get("reconstruct", ()), 1):
        if out.path(f"reconstruction-{number}.zarr"):
            result = out.open(f"reconstruction-{number}")
            first, who = result.isel(time=0), f"Patient {result.attrs['patient']}"
            caption = f"{who}: activity at {first['time'].item():g} s, faded where it is expected to be poor."
            out.picture(caption, brain_map, first, size=WIDE)
            out.picture(f"{who}: the accuracy to expect.", brain_map, result["expected_accuracy"], size=WIDE)


def _typical_electrode(out: es.Outputs[Options], model: Model, table: pd.DataFrame) -> None:
    typical = table.loc[(table["across"] - table["across"].median()).abs().idxmin()]
    patient, channel, band = typical["patient"], typical["channel"], model.parameters["band"]
    try:
        own = out.cohort.select(patients=patient)
        good = own.channels.query("channel == @channel and good")
        if good.empty:
            raise InputError(f"The cohort has no good channel {channel} of patient {patient}.")
        recording = own.recording(patient, good["session"].iloc[0])
        if recording.attrs.get("band", "voltage") != band:
            recording = extract_band(own, band).recording(patient, good["session"].iloc[0])
        start = float(recording["time"][recording.sizes["time"] // 3])
        others, xyz = recording.drop_sel(channel=channel), [typical[XYZ].to_numpy(dtype=float)]
        sfreq = recording.attrs["sfreq"]
        stop = min(start + max(_TRACE_SECONDS, _TRACE_SAMPLES / sfreq), recording.sizes["time"] / sfreq)
        estimate = reconstruct(model, others, xyz, start=start, stop=stop)["signal"].compute()
    except InputError as error:
        out.lines.append(f"No trace is drawn. {error}")
        return
    observed = recording["signal"].sel(channel=channel, time=estimate["time"]).compute()
    caption = (
        f"The electrode of median accuracy ({channel} of patient {patient}, r = {typical['across']:.2f}), estimated "
        "from the others. Unlike the accuracy, this picture uses the model of all the patients."
    )
    out.picture(caption, figures.traces, observed, estimate, size=WIDE)
