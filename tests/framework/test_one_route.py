"""Every built-in analysis reads as little, is called alike, and treats marked contacts alike."""

import json
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecogscale as es
from ecogscale import catalogue
from ecogscale.drawing.section import Section
from ecogscale.framework.folders import fill_folder
from ecogscale.networks.measures.sampling import Grid
from ecogscale.preprocess.quality import gross_faults
from ecogscale.report.methods import preprocessing
from ecogscale.report.study import described
from ecogscale.store.cohort import sessions_of
from ecogscale.store.folders import Folder, writing
from ecogscale.store.location import Location
from ecogscale.store.summaries import Summaries


@dataclass(frozen=True, eq=False)
class Counting:
    source: object
    spans: list = field(default_factory=list)

    @property
    def shape(self):
        return self.source.shape

    def read(self, start, stop):
        self.spans.append((start, stop))
        return self.source.read(start, stop)

    @property
    def readings(self):
        """Of the samples that were read at all, how often on average."""
        counts = np.zeros(self.shape[1])
        for start, stop in self.spans:
            counts[start:stop] += 1
        return counts[counts > 0].mean() if self.spans else 0


def memory():
    contacts = es.simulate.implant(grids=0, strips=0, shafts=1)[:4].assign(region=list("abcd"))
    return es.simulate.memory_cohort(dict.fromkeys("12", contacts), lists=5, sfreq=250)


def pulses():
    events = pd.DataFrame({"onset": np.arange(1.0, 11), "duration": 0.001, "trial_type": "pulse"})
    signal = np.random.default_rng(0).normal(0, 2e-5, (5, 12_000))
    recording = es.make_recording(
        signal, sfreq=1000, channels=["A1", "A2", "B1", "B2", "B3"], regions=list("aabbb")
    )
    cohort = es.Cohort.create("pulses.zarr")
    cohort.add(recording, patient="01", events=events.assign(electrical_stimulation_site="A1-A2"))
    return cohort


# A cohort for each, and options that make it quick.
STUDIES = {
    "supereeg": (lambda: es.simulate.Field().cohort(2, duration=4, spiking=0), {"estimator": "paper"}),
    "networks": (memory, {"freqs": [6], "n_permutations": 20, "min_patients": 1, "min_trials": 5}),
    "stimulation": (
        lambda: es.simulate.stimulation_cohort(1, trains=12),
        {"bands": {"theta": (5, 8)}, "envelope": False, "n_permutations": 20},
    ),
    "sources": (
        lambda: es.simulate.evoked_cohort(1, trials=12),
        {
            "trial_type": "sound",
            "vertices": 162,
            "tmax": 0.1,
            "resolution": 0.04,
            "gamma": False,
            "n_permutations": 19,
        },
    ),
    "activity": (memory, {"bands": {"beta": (13, 30)}, "trial_type": "WORD", "n_permutations": 20}),
    "evoked_network": (pulses, {}),
    "rest": (memory, {}),
}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counted(cohort, monkeypatch):
    """The command is then given this cohort, with signals that count."""
    sessions = [
        replace(s, signal=Counting(s.signal), line_freq=s.line_freq or 60) for s in sessions_of(cohort)
    ]
    monkeypatch.setattr("ecogscale.cli.analyses.open_cohort", lambda *_: es.Cohort(sessions))
    return [session.signal for session in sessions]


@pytest.mark.parametrize(
    ("name", "flags", "most"),
    [
        ("supereeg", ["--grid", 20], 1),
        ("networks", ["--min-patients", 2, "--min-trials", 5], 1),
        ("stimulation", [], 2),  # The spectrogram's channel is known only once all are pooled.
        (
            "sources",
            ["--trial-type", "sound", "--vertices", 162, "--n-permutations", 19, "--resolution", 0.04],
            1,
        ),
        ("activity", ["--trial-type", "WORD"], 1),
        ("evoked_network", [], 1),
        ("quality", [], 1),
        ("rest", [], 1),
    ],
)
@pytest.mark.slow
def test_a_command_reads_each_recording_once(name, flags, most, cli, monkeypatch):
    monkeypatch.setattr("ecogscale.sources.patient.gross_faults", lambda _: {})  # The next test counts that.
    signals = counted(memory() if name == "quality" else STUDIES[name][0](), monkeypatch)
    cli(name.replace("_", "-"), "cohort", "out", *flags)
    readings = sorted(signal.readings for signal in signals)
    # Batches of trials overlap by a wavelet or a filter.
    assert 1 <= readings[0] < 1.1
    assert readings[-1] < most + 0.1


def test_looking_for_gross_faults_reads_one_minute_of_any_recording():
    [session] = sessions_of(es.simulate.Field().cohort(1, duration=3600, sfreq=250))
    signal = Counting(session.signal)
    gross_faults(replace(session, signal=signal))
    assert sum(stop - start for start, stop in signal.spans) == 60 * session.sfreq


def test_power_takes_the_wavelets_of_synchrony(cli, monkeypatch):
    calls, take = [], Grid.coefficients
    monkeypatch.setattr(Grid, "coefficients", lambda *args: calls.append(args[0].wavelet.freq) or take(*args))
    monkeypatch.setattr(
        "ecogscale.networks.nulls.blocks._SUMMARY_BYTES", 10_000
    )  # a block for each frequency
    counted(memory(), monkeypatch)
    flags = ("--freqs", "6,20,40", "--n-permutations", 20, "--min-patients", 2, "--min-trials", 5)
    cli("networks", "cohort", "out", *flags)
    trials = pd.read_csv("out/trial_counts.tsv", sep="\t")[["n_true", "n_false"]].to_numpy().sum()
    # The check for an evoked wave takes one more for each patient, of all their folds' means at once.
    assert pd.Series(calls).value_counts().to_dict() == dict.fromkeys([6, 20, 40], trials + 2)
    assert Path("out/power.zarr").exists()
    for table in (pd.read_csv(path, sep="\t") for path in Path("out").glob("*.tsv") if path.stem != "bands"):
        if "band" in table:
            low_gamma = table[table["band"] == "low_gamma"]
            assert (low_gamma[["band_low", "band_high"]] == 40).all(axis=None)


def test_summaries_that_do_not_fit_the_disk_are_streamed(cli, monkeypatch):
    counted(memory(), monkeypatch)
    flags = ("--freqs", "6", "--n-permutations", 200, "--min-patients", 2, "--min-trials", 5)
    cli("networks", "cohort", "stored", *flags)
    monkeypatch.setattr(
        Location, "free_bytes", lambda place: 1000 if place.name.endswith("partial") else None
    )
    assert "they are not stored" in cli("networks", "cohort", "streamed", *flags).err
    for name in ("edges", "power", "channel_counts"):
        stored, streamed = (
            pd.read_csv(f"{folder}/{name}.tsv", sep="\t") for folder in ("stored", "streamed")
        )
        pd.testing.assert_frame_equal(stored, streamed, atol=1e-5)


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_marked_contacts_are_used_or_left_out_as_asked_and_counted(name):
    module, (make, keywords) = getattr(es, name), STUDIES[name]
    sessions = sessions_of(make())
    last = {session.patient: session.channels["name"][session.good].iloc[-1] for session in sessions}

    def with_column(**columns):
        def changed(session):
            is_last = session.channels["name"] == last[session.patient]
            return session.channels.assign(**{key: mark(session, is_last) for key, mark in columns.items()})

        return es.Cohort([replace(session, channels=changed(session)) for session in sessions])

    marked = with_column(soz=lambda _, is_last: is_last)
    without = with_column(good=lambda session, is_last: session.good & ~is_last)
    assert module.Options(**keywords).keep_epileptic == (name not in ("networks", "stimulation"))
    for keep, verb, equal in ((True, "used", es.Cohort(sessions)), (False, "left out", without)):
        result = module.analyse(marked, module.Options(**keywords, keep_epileptic=keep), summaries="kept")
        counts = [
            note for note in result.attrs["notes"] if f"{verb} 1 channel marked as seizure onset" in note
        ]
        assert len(counts) == len(last), json.dumps(result.attrs["notes"])
        # Stored too, which rounds alike. A stored recording's key does not see a table changed in memory.
        expected = module.analyse(equal, **keywords, summaries=f"expected-{keep}")
        if name == "stimulation":  # A marked contact is still a node of the networks, and has another reason.
            result, expected = (own[["channel_t"]].reset_coords(drop=True) for own in (result, expected))
        xr.testing.assert_allclose(result, expected, atol=1e-6)


@pytest.mark.parametrize("name", STUDIES)
def test_findings_hold_no_flags_and_methods_count_and_cite(name, no_pictures):
    make, keywords = STUDIES[name]
    name = name.replace("_", "-")
    analysis = catalogue.load(name, catalogue.installed()[name])
    cohort, section = make(), Section(name)
    with no_pictures():
        with writing(Location.of("out"), name, overwrite=False) as out:
            fill_folder(out, analysis, cohort, analysis.options(**keywords), Summaries(Location.of("kept")))
        told = described(name, Folder.open(Location.of("out"), name), cohort, section)
    assert told.findings
    assert not re.search(
        r"--\w|\b1 (patient|channel|trial|site)s\b", " ".join([*told.findings, told.methods])
    )
    assert name in ("supereeg", "rest") or re.search(
        r"\d (trials|trains|against)|(pulses|trains) \d", told.methods
    )
    good = cohort.channels.query("good").drop_duplicates(["patient", "channel"])
    assert re.search(rf"with {len(good)} good [\w-]+ channels", preprocessing(sessions_of(cohort)))
    for author, year in re.findall(
        r"([A-Z][\w-]+)(?: and \w+| et al\.,?)? \(?((?:19|20)\d\d)\)", told.methods
    ):
        assert any(work.startswith(author) and f"({year})" in work for work in told.references)
