"""The tables, the sentences and the pictures of quality control."""

import pandas as pd
import xarray as xr

import ecogscale as es
from ecogscale.quality.options import Options

_FIRST = ["patient", "session", "channel", "status", "reason"]
_ALL_TRACES, _FEWEST_TRACES = 3000, 6  # in a report, which is to stay under 50 MB; and for each patient
_MOST_KINDS = 6
_METHODS = (
    "Each channel was compared with the median channel of its recording in size, in power from 35 Hz up, in mains, in "
    "clipping and flat time, in large transients, and in its correlation with the others, as a whole and in periods."
)


def outputs(out: es.Outputs[Options]) -> None:
    out.store("result")
    out.tables(lambda: tables(out.result))
    channels, patients = out.read("channels"), out.read("patients")
    bad = channels[channels["status"] == "bad"]
    out.title, out.methods = "Quality of the channels", _METHODS
    out.findings.append(_finding(channels, bad))
    out.lines.append(
        "Open a patient below to see every channel's spectrum and the bad channels' signal. To use these marks, or "
        "your own, edit a copy of channels.tsv and give it to preprocessing as bad_channels."
    )
    out.printed.append(
        "Look at them with ecogscale report, and give channels.tsv to preprocess --bad-channels."
    )
    out.show("Patients, the worst first", patients)
    out.show("Bad channels", bad.drop(columns="status"), folded=True)
    out.show("When channels were faulty, in seconds", "spans", folded=True)
    if out.is_report:
        _pictures(out, patients)


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    def along(dim: str) -> pd.DataFrame:
        return pd.DataFrame(
            {name: own.values for name, own in result.variables.items() if own.dims == (dim,)}
        )

    channels = along("channel").rename(columns={"name": "channel"}).drop(columns="seconds")
    spans = along("span").rename(columns=lambda name: name.removeprefix("span_"))
    return {
        "channels": channels[[*_FIRST, *channels.columns.drop(_FIRST)]],
        "patients": _patients(channels),
        "spans": spans[["patient", "session", "channel", "start", "stop", "reason"]],
    }


def _patients(channels: pd.DataFrame) -> pd.DataFrame:
    """A channel counts as bad if it is so in any recording."""
    each = channels.sort_values("status", kind="stable").drop_duplicates(["patient", "channel"])
    bad = each[each["status"] == "bad"]
    table = pd.DataFrame({"n_channels": each.groupby("patient").size()})
    table["n_bad"] = bad.groupby("patient").size().reindex(table.index, fill_value=0)
    table["share_bad"] = table["n_bad"] / table["n_channels"]
    named = (bad["channel"] + " (" + bad["reason"] + ")").groupby(bad["patient"]).agg(", ".join)
    table["bad_channels"] = named.reindex(table.index).fillna("")
    return table.sort_values(["share_bad", "n_bad"], ascending=False, kind="stable").reset_index()


def _finding(channels: pd.DataFrame, bad: pd.DataFrame) -> str:
    counts = f"{len(bad):,} of {len(channels):,}"
    if bad.empty:
        return f"None of {len(channels):,} channels is bad."
    kinds = (
        bad["reason"].str.replace(r" for \d+ % of the time|(?<=^a copy) of .*", "", regex=True).value_counts()
    )
    named = ", ".join(f"{kind} {count}" for kind, count in kinds[:_MOST_KINDS].items())
    where = f"{bad['patient'].nunique()} of {channels['patient'].nunique()}"
    return f"Bad channels: {counts} ({named}{', …' if len(kinds) > _MOST_KINDS else ''}). Patients with any: {where}."


def _pictures(out: es.Outputs[Options], patients: pd.DataFrame) -> None:
    from ecogscale.quality import figures  # Matplotlib is slow to import.

    result, most = out.open("result").compute(), max(_FEWEST_TRACES, _ALL_TRACES // len(patients))
    for row in patients.itertuples():
        own = figures.of_patient(result, row.patient)
        caption = "Each channel's spectrum, with the bad ones in orange."
        if count := own.sizes["marked"]:
            which = "each bad channel" if count <= most else f"the first {most} of {count} bad channels"
            caption += f" Below are four seconds of {which}, between two others."
        own = own.isel(marked=slice(most))
        heading = f"Patient {row.patient}: {row.n_bad} of {row.n_channels} channels bad"
        out.picture(caption, figures.patient, own, size=figures.size(own), into="figure", under=heading)
