"""The cohort's coverage, and each patient's spectra, kurtosis and losses."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ecogscale.anatomy.density import sampling_density
from ecogscale.drawing import brains
from ecogscale.drawing.section import Section, cell
from ecogscale.drawing.wording import WIDE
from ecogscale.errors import counted, listing
from ecogscale.files.pathless import Pathless
from ecogscale.framework.keys import summary_key
from ecogscale.framework.patients import summarise_each
from ecogscale.preprocess.line_noise import sample_spectrum
from ecogscale.schema import COMMON_SPACE, XYZ, Attrs
from ecogscale.store.cohort import Cohort
from ecogscale.store.session import Session
from ecogscale.store.summaries import Summaries

VERSION = 1
Patients = Mapping[str, list[Session]]
_NEAR_MM = 20.0
_BINS, _QUANTILES = 90, (0.1, 0.5, 0.9)
_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 350, 8, 112  # the plotting area of the template's small charts


def stage_of(patients: Patients) -> str:
    stages = {any(step["step"] == "preprocess" for step in s.steps) for own in patients.values() for s in own}
    if stages == {False}:
        return "as ingested"
    return "as preprocessed" if stages == {True} else "as stored, some of them preprocessed"


def coverage(patients: Patients) -> Section:
    sessions = [session for own in patients.values() for session in own]
    section, table = Section("Cohort"), Cohort(sessions).sessions
    table["hours"] = table["n_samples"] / table["sfreq"] / 3600
    columns = {
        "patients": ("patient", "nunique"),
        "recordings": ("patient", "size"),
        "hours": ("hours", "sum"),
    }
    kinds = table.groupby(["task", "reference", "space", "sfreq"]).agg(**columns).reset_index()
    section.table("Recordings", kinds.rename(columns={"sfreq": "rate (Hz)"}))
    placed = [
        s.channels.loc[s.good, ["name", *XYZ]].assign(patient=s.patient)
        for s in sessions
        if s.space == COMMON_SPACE
    ]
    channels = pd.concat(placed).dropna().drop_duplicates(["patient", "name"]) if placed else pd.DataFrame()
    section.findings.append(
        f"{counted(len(patients), 'patient')}, {counted(len(sessions), 'recording')}, "
        f"{table['hours'].sum():.3g} hours. "
        f"{stage_of(patients).capitalize()}, "
        f"{len(channels):,} good channels have a position in MNI152."
    )
    if len(channels):
        if unplaced := set(patients) - set(channels["patient"]):
            section.attention.append(
                f"These patients have no position in MNI152, and are not drawn: {listing(sorted(unplaced), 30)}."
            )
        section.picture("Every good channel.", brains.electrodes, channels, size=WIDE)
        density = sampling_density(channels, None, _NEAR_MM)
        section.picture(f"The share of them within {_NEAR_MM:g} mm.", brains.brain_map, density, size=WIDE)
        counts = channels.groupby("patient")["name"].transform("size").astype(float)
        labels = channels["patient"] + " " + channels["name"]
        section.points(
            "channels, by their patient's number of them", channels.assign(label=labels, value=counts)
        )
    return section


def _spectra(sessions: list[Session]) -> xr.Dataset:
    """Quantiles over good channels of the power in log-spaced bins, each taken at its top so that lines show."""
    freqs, power = np.full((len(sessions), _BINS), np.nan), np.full((len(sessions), _BINS, 3), np.nan)
    for i, session in enumerate(sessions):
        fine, density = sample_spectrum(session)
        density = density[session.good & (density[:, 1:] > 0).all(axis=1)]
        starts = np.unique(np.searchsorted(fine, np.geomspace(1, 0.49 * session.sfreq, _BINS)))
        if len(density) and len(starts := starts[starts < len(fine)]) > 1:
            freqs[i, : len(starts)] = fine[starts]
            quantiles = np.quantile(density, _QUANTILES, axis=0)
            power[i, : len(starts)] = np.maximum.reduceat(quantiles, starts, axis=1).T
    return xr.Dataset(
        {"freqs": (("session", "bin"), freqs), "power": (("session", "bin", "quantile"), power)}
    )


def _along(
    values: np.ndarray | float, limits: np.ndarray | tuple[float, float], start: float, stop: float
) -> np.ndarray:
    return np.asarray(np.interp(values, limits, (start, stop))).round(1)


def _spectrum_chart(spectra: xr.Dataset) -> Mapping[str, object] | None:
    x, y = np.log10(spectra["freqs"].values), np.log10(spectra["power"].values * 1e12)
    if np.isnan(x).all():
        return None
    across, up = (0, np.nanmax(x)), (np.floor(np.nanmin(y)), np.floor(np.nanmax(y)) + 1)

    def path(x: np.ndarray, y: np.ndarray) -> str:
        points = zip(_along(x, across, _LEFT, _RIGHT), _along(y, up, _BOTTOM, _TOP), strict=True)
        return " ".join(f"{a:g},{b:g}" for a, b in points if np.isfinite(a))

    decades = range(int(up[0]), int(up[1]) + 1, int(up[1] - up[0]) // 5 + 1)
    return {
        "bands": [path(np.r_[a, a[::-1]], np.r_[b[:, 0], b[::-1, 2]]) for a, b in zip(x, y, strict=True)],
        "lines": [path(a, b[:, 1]) for a, b in zip(x, y, strict=True)],
        "x": {
            f: _along(np.log10(f), across, _LEFT, _RIGHT)
            for f in (1, 10, 50, 100, 1000)
            if f < 10 ** across[1]
        },
        "y": {f"1e{decade}": _along(decade, up, _BOTTOM, _TOP) for decade in decades},
    }


def _kurtosis_chart(sessions: list[Session]) -> Mapping[str, object] | None:
    channels = pd.concat([session.channels[session.intracranial] for session in sessions])
    if "kurtosis" not in channels or channels["kurtosis"].isna().all():
        return None
    worst = channels.groupby("name", sort=False).agg({"kurtosis": "max", "good": "all"}).dropna()
    up = np.arcsinh([-2, max(100, worst["kurtosis"].max())])
    x = _along(np.arange(len(worst)), (-1, len(worst)), _LEFT, _RIGHT)
    y, good = _along(np.arcsinh(worst["kurtosis"]), up, _BOTTOM, _TOP), worst["good"].to_numpy(dtype=bool)
    return {
        "good": "".join(f"M{a:g} {b:g}h0" for a, b in zip(x[good], y[good], strict=True)),
        "bad": "".join(f"M{a - 3:g} {b - 3:g}l6 6m0-6l-6 6" for a, b in zip(x[~good], y[~good], strict=True)),
        "x": {},
        "y": {k: _along(np.arcsinh(k), up, _BOTTOM, _TOP) for k in (0, 3, 10, 100)},
    }


def _losses(sessions: list[Session]) -> list[str]:
    lines = []
    for session in sessions:
        bad = session.channels[~session.good]
        own = [f"{reason}: {', '.join(names)}" for reason, names in bad.groupby("reason")["name"]]
        if session.gaps:
            own.append(
                f"{cell(sum(b - a for a, b in session.gaps))} s are missing; gaps: {len(session.gaps)}"
            )
        notes = [note for note in session.notes if not note.startswith("marked ")]  # `own` names them all.
        lines += [f"session {session.session}: {line}" for line in (*own, *notes)]
    return lines


def quality(
    patients: Patients,
    cleaned: list[Patients],
    results: Mapping[str, Attrs],
    summaries: Summaries | None,
    pathless: Pathless,
) -> list[dict[str, object]]:
    """`results` are the attributes of each analysis, which say what it left out."""
    calls = {patient: partial(_spectra, sessions) for patient, sessions in patients.items()}
    spectra = summarise_each(
        "spectra",
        calls,
        summaries,
        lambda patient: summary_key(VERSION, patients[patient], with_events=False),
    )
    rows = []
    for patient, sessions in patients.items():
        stages = [sessions, *(own[patient] for own in cleaned if patient in own)]
        losses = list(dict.fromkeys(line for stage in stages for line in _losses(stage)))
        left_out = [name for name, attrs in results.items() if patient in attrs["left_out"]]
        losses += [f"left out of {name}: {results[name]['left_out'][patient]}" for name in left_out]
        for name, attrs in results.items():
            own = [
                n
                for n in attrs["notes"]
                if n.startswith((f"patient {patient}:", f"patient {patient}, session"))
            ]
            losses += [f"{name}: {note.removeprefix(f'patient {patient}').lstrip(':, ')}" for note in own]
        if patient in spectra.left_out:
            losses.append(f"its spectra failed: {spectra.left_out[patient]}")
        rows.append(
            {
                "patient": patient,
                "recordings": len(sessions),
                "minutes": cell(sum(s.signal.shape[1] / s.sfreq for s in sessions) / 60),
                "channels": len({name for s in stages[-1] for name in s.channels["name"][s.intracranial]}),
                "good": len({name for s in stages[-1] for name in s.channels["name"][s.good]}),
                "left_out": left_out,
                "losses": list(map(pathless, losses)),
                "spectrum": _spectrum_chart(spectra[patient]) if patient in spectra else None,
                "kurtosis": _kurtosis_chart(stages[-1]),
            }
        )
    return rows
