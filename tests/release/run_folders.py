"""All that a run's folder holds, as it reads through ecogscale."""

import hashlib
import json

import numpy as np

import ecogscale as es
from ecogscale.store.location import Location
from ecogscale.store.results import read_dataset

# The steps that the next run on each archive redoes, whether or not it was upgraded. The patients of run-1.zip have
# trains, whose preprocessing has been corrected since, as has each analysis. The recordings and the solved head stay.
# In run-2.zip the SuperEEG model is pooled again, from its kept summaries, for the faster validation. Referential
# recordings' sources are checked for faulty channels, and activity gains tables and evoked potentials.
CORRECTED_SINCE = {
    1: {
        "preprocess",
        *("supereeg", "supereeg correlations"),
        *("networks", "networks synchrony", "networks power", "networks channel_power"),
        *("stimulation", "stimulation summary"),
        *("sources", "sources summary"),
        "report",
    },
    2: {"supereeg", "activity", "activity summary", "activity evoked", "sources", "sources summary"},
    3: set(),
}


def checksum(values):
    values = np.asarray(values)
    data = json.dumps(values.tolist()).encode() if values.dtype.kind in "OUT" else values.tobytes()
    return f"{list(values.shape)} {hashlib.sha256(data).hexdigest()[:16]}"


def contents(output):
    """A checksum of each array and event table, by its path."""
    found = {}
    for marker in sorted(output.rglob("zarr.json")):
        path = marker.parent.relative_to(output).as_posix()
        kind = json.loads(marker.read_text())["attributes"].get("ecogscale")
        if kind == "cohort":
            cohort = es.Cohort.open(marker.parent)
            for row in cohort.sessions.itertuples():
                name, recording = (
                    f"{path}/{row.patient}/{row.session}",
                    cohort.recording(row.patient, row.session),
                )
                for variable in ("signal", "channel", "x", "y", "z", "region", "good"):
                    found[f"{name}/{variable}"] = checksum(recording[variable])
                found[f"{name}/events"] = checksum(cohort.events(row.patient, row.session).to_csv())
        elif kind in ("summary", "result", "model"):
            for name, values in read_dataset(Location.of(marker.parent), kind, lazy=False).variables.items():
                found[f"{path}/{name}"] = checksum(values)
    return found
