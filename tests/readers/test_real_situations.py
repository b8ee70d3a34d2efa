"""Situations from bug reports, public files and the formats' specifications."""

import json
import struct
import warnings

import edfio
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import ecogscale as es
from ecogscale.errors import InputError
from ecogscale.files.cells import read_table
from ecogscale.preprocess.trains import stimulation_trains
from ecogscale.readers.channels.labels import types_from_labels
from ecogscale.store.cohort import sessions_of
from tests.builders import SPACE, names, noise, write_bids, write_brainvision, write_edf, write_electrodes
from tests.readers import layouts
from tests.readers import vendor_files as vendors

pytestmark = pytest.mark.filterwarnings("ignore::ecogscale.EcogscaleWarning")
COUNTS = np.random.default_rng(0).integers(-200, 200, (5, 1024))


@pytest.fixture
def read(tmp_path):
    def ingested(source, **options):
        patient = {} if (source / "sub-01").exists() else {"patient": "01"}
        table = es.ingest(source, tmp_path / "out.zarr", overwrite=True, **patient, **options)
        assert set(table["status"]) == {"written"}, table["notes"].tolist()
        return sessions_of(es.Cohort.open(tmp_path / "out.zarr"))[0]

    return ingested


def good(session):
    return session.channels["name"][session.good].tolist()


def said(session):
    return "; ".join(session.notes)


def write_events(stem, sidecar=None, **columns):
    pd.DataFrame(columns).to_csv(f"{stem}_events.tsv", sep="\t", index=False, na_rep="n/a")
    if sidecar:
        (stem.parents[2] / "task-rest_events.json").write_text(json.dumps(sidecar))


def neuralynx(folder, rates):
    folder.mkdir()
    for number, (label, rate) in enumerate(rates.items(), 1):
        packets = [(round(1e6 * (1 + 512 * i / rate)), COUNTS[0, :512]) for i in range(rate // 2000)]
        vendors.ncs(path := folder / f"{label}.ncs", number, packets, sfreq=rate)
        data = path.read_bytes()
        header = data[: 2**14].replace(b"Name A%d" % number, b"Name " + label.encode())
        path.write_bytes(header[: 2**14].ljust(2**14, b"\0") + data[2**14 :])
    return folder


@pytest.mark.parametrize("wire", ["GA1-A{}", "Au{}", "mLA{}"])
@pytest.mark.parametrize("has_table", [True, False])
def test_microwires_do_not_stand_in_for_the_macro_contacts(tmp_path, read, wire, has_table):
    wires = [wire.format(i) for i in range(1, 9)]
    folder = neuralynx(tmp_path / "nlx", dict.fromkeys(names(), 2000) | dict.fromkeys(wires, 32000))
    write_electrodes(tmp_path / "contacts.tsv")
    session = read(folder, **({"electrodes": tmp_path / "contacts.tsv"} if has_table else {}))
    assert (session.sfreq, good(session)) == (2000, names())
    assert session.channels["name"].tolist()[4:] == wires
    assert session.channels["x"][4:].isna().all()
    assert "at 2000 Hz were taken" in said(session)
    if not has_table:
        assert good(read(folder, series="32000")) == wires


def test_labels_of_other_sensors_are_known_behind_a_prefix():
    labels = ["xEKG1", "EKG_left", "ECG II", "xEMG2", "analog 1", "Photodiode", "LPreCG1", "AI1", "MIC2"]
    assert types_from_labels(labels) == ["ECG", "ECG", "ECG", "EMG", "MISC", "MISC", "", "", ""]


@pytest.mark.parametrize(("number", "top"), [(10241, 8191), (5, 5000)], ids=["its number", "its range"])
def test_an_analogue_input_is_known_whatever_its_label(tmp_path, read, number, top):
    data = bytearray(vendors.nsx(tmp_path / "a.ns2", [(0, COUNTS)]).read_bytes())
    struct.pack_into("<H", data, 314 + 66 * 4 + 2, number)
    struct.pack_into(
        "<4h2s", data, 314 + 66 * 4 + 22, -32764, 32764, -top, top, b"uV" if number > 5 else b"mV"
    )
    (tmp_path / "a.ns2").write_bytes(data)
    assert good(read(tmp_path / "a.ns2")) == names()


def test_a_channel_of_volts_among_microvolts_is_set_aside(tmp_path, read):
    volts = noise(5) * [[1], [1], [1], [1], [2e4]]
    session = read(write_brainvision(tmp_path / "a.vhdr", volts, 250, names(5)))
    assert good(session) == names()
    assert session.channels["reason"][4] == "too large for brain signal"


def test_many_channels_in_no_voltage_cost_no_signal(tmp_path, read):
    units = dict.fromkeys(names(2), "uV") | dict.fromkeys(["X", "Y", "Z"], "ARU")
    signals = [
        edfio.EdfSignal(row * 1.0, 256, label=n, physical_dimension=units[n])
        for n, row in zip(units, COUNTS, strict=True)
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    assert good(read(tmp_path / "a.edf")) == names(2)


def edf_with(path, lists, *, kind=b"EDF+C"):
    """A record of a second for each list of annotations."""
    header = bytearray(
        edfio.Edf(
            [
                edfio.EdfSignal(
                    np.zeros(200), 200, label=n, physical_dimension="uV", physical_range=(-99, 99)
                )
                for n in names(2)
            ],
            annotations=[edfio.EdfAnnotation(0, None, "x" * 120)],
        ).to_bytes()[:1024]
    )
    header[192:197], header[236:244] = kind, b"%-8d" % len(lists)
    size = 2 * int(header[256 + 3 * 216 + 16 :][:8])
    samples = COUNTS[0, :400].astype("<i2").tobytes()
    path.write_bytes(bytes(header) + b"".join(samples + own.ljust(size, b"\0") for own in lists))
    return path


def test_edf_annotations_are_read_by_the_formats_rules(tmp_path, read):
    first = b"+0\x14\x14\0+0.5\x14rating\x14+1.5\x14done\x14\0"
    second = b"+1\x14\x14\0+1\x14spike@@A1\x14\0+1\x14spike@@A2\x14\0+1.5\x14a@@b\x14\0"
    events = read(edf_with(tmp_path / "a.edf", [first, second])).events()
    assert events[["onset", "trial_type", "channel"]].values.tolist() == [
        *([0.5, text, ""] for text in ("rating", "+1.5", "done")),
        [1.0, "spike", "A1,A2"],
        [1.5, "a@@b", ""],
    ]


def test_pauses_too_short_for_a_gap_move_no_event_off_its_sample(tmp_path, read):
    lists = [b"+%.3f\x14\x14\0" % (1.002 * i) for i in range(301)]
    lists[-1] += b"+300.85\x14spike\x14\0"
    path = edf_with(tmp_path / "a.edf", lists, kind=b"EDF+D")
    (tmp_path / "events.csv").write_text("onset\n300.85\n")
    for options in ({}, {"events": tmp_path / "events.csv"}):
        assert read(path, **options).events()["onset"].item() == pytest.approx(300.25, abs=1e-6)


def test_clips_over_weeks_are_read_with_their_comments(tmp_path, read):
    (tmp_path / "a.dat").write_bytes(COUNTS[:1, :800].astype("<i2").tobytes())
    times = "\n".join(f"{200 * i}={950_000_000 + 400_000 * i}" for i in range(4))
    (tmp_path / "a.lay").write_text(
        "[FileInfo]\nFile=a.dat\nSamplingRate=200\nCalibration=1\nWaveformCount=1\nDataType=0\n"
        f"[SampleTimes]\n{times}\n[ChannelMap]\nA1=1\n[Comments]\n3.5,0,0,100,spike\n"
    )
    session = read(tmp_path / "a.lay")
    assert len(session.gaps) == 3
    at = round(session.events()["onset"].item() * 200)
    np.testing.assert_allclose(session.signal.read(at, at + 5), 1e-6 * COUNTS[:1, 700:705], rtol=1e-6)


def test_brainvision_defaults_and_escapes(tmp_path, read):
    path = write_brainvision(tmp_path / "a.vhdr", noise(), 250, names())
    path.write_text(
        path.read_text("utf-8").replace("[Binary Infos]", "SegmentDataPoints=100\n[Binary Infos]")
        + "\n[Coordinates]\nCh1=1,0,0\n",
        "utf-8",
    )
    with path.with_suffix(".vmrk").open("a") as markers:
        markers.write("Mk9=Comment,left\x01 hand,201,1,0\n")
    session = read(path)
    assert (session.gaps, session.events()["trial_type"].tolist()) == ((), ["Comment/left, hand"])
    assert "left out sections of the header: [coordinates]" in said(session)


def test_eeglab_keeps_the_fields_of_its_events(tmp_path, read):
    events = np.array(
        [("word", 201.0, "old", 0.7), ("word", 401.0, "new", [])],
        [(n, object) for n in ("type", "latency", "condition", "rt")],
    )
    savemat(
        tmp_path / "a.set",
        {"nbchan": 5, "pnts": 1024, "trials": 1, "srate": 200.0, "data": COUNTS * 1.0, "event": events},
    )
    table = read(tmp_path / "a.set").events()
    assert table["condition"].tolist() == ["old", "new"]
    np.testing.assert_array_equal(table["rt"], [0.7, np.nan])


def test_eeglabs_rejected_epochs_are_named(tmp_path, read):
    fields = {"nbchan": 5, "pnts": 512, "trials": 2, "srate": 200.0, "data": COUNTS.reshape(5, 512, 2) * 1.0}
    savemat(tmp_path / "a.set", fields | {"reject": {"rejmanual": [0, 1], "rejjp": [], "rejkurt": [0, 0]}})
    assert "reject epochs, which are therefore used: rejmanual" in said(read(tmp_path / "a.set"))


def test_codes_from_two_ports_and_further_sections_are_named(tmp_path, read):
    folder = neuralynx(tmp_path / "day", {"LA1": 2000, "LA2": 2000})
    texts = [b"TTL Input on AcqSystem1_0 board 0 port %d value (0x0004)." % port for port in (0, 2)]
    vendors.neuralynx_events(folder / "Events.nev", [(1_100_000, 4, text) for text in texts])
    assert "board 0 port 0, board 0 port 2" in said(read(folder))
    assert "sections of the layout: [montage]" in said(read(layouts.persyst(tmp_path, "[Montage]\nA1-A2=\n")))


def test_micromeds_flags_are_named(tmp_path, read):
    data = bytearray((path := vendors.trc(tmp_path / "a.trc", COUNTS[:3], units=(0, 0, 0))).read_bytes())
    assert "flagged" not in said(read(path))
    struct.pack_into("<2I", data, struct.unpack_from("<I", data, data.index(b"FLAGS") + 8)[0], 10, 200)
    path.write_bytes(data)
    assert "flagged in the viewer" in said(read(path))


def test_micromed_text_that_neo_cannot_decode_costs_no_signal(tmp_path, read):
    path = vendors.trc(tmp_path / "a.trc", COUNTS[:3], units=(0, 0, 0), notes=[(9, b"a\x81")])
    path.write_bytes(path.read_bytes().replace(b"A3\0\0", b"M\xe9d+", 1))
    assert read(path).channels["name"].tolist() == ["A1", "A2", "Méd+"]


def test_ripples_pulses_are_events_and_its_spikes_are_named(tmp_path, read):
    vendors.nev(tmp_path / "a.nev", [(3000, None)])
    with (tmp_path / "a.nev").open("ab") as file:
        file.writelines(struct.pack("<IH98x", stamp, 5123) for stamp in (6000, 0xFFFFFFFF, 18000))
    session = read(vendors.nsx(tmp_path / "a.ns2", [(0, COUNTS)]))
    assert session.events()[["onset", "trial_type"]].values.tolist() == [
        [t, "pulse on electrode 3"] for t in (0.2, 0.6)
    ]
    assert "left out of the .nev file: 1 spikes" in said(session)


def test_tdts_scalar_stores_are_events_and_its_snippets_are_named(tmp_path, read):
    folder = vendors.tdt(tmp_path / "block", {"Wav1": (vendors.TDT_RATE, noise(2, 256))})
    index = (folder / "block.tsq").read_bytes()
    entries = [(0x201, b"eS1p", 1), (0x201, b"eS1p", 2), (0x8201, b"eNe1", 1)]
    added = b"".join(
        struct.pack("<2i4s2H2dif", 10, *own, 0, vendors.TDT_START + 0.125, 5, 4, 0) for own in entries
    )
    (folder / "block.tsq").write_bytes(index[:-40] + added + index[-40:])
    session = read(folder)
    assert session.events()[["onset", "trial_type"]].values.tolist() == [
        [pytest.approx(0.125, abs=1e-6), "eS1p"]
    ]
    assert "left out stores of snippets: eNe1" in said(session)


def nwb(path, *, stamps=None, electrodes=None, trials=None):
    import h5py

    def table(name, kind, columns):
        node = file.create_group(name)
        node.attrs["neurodata_type"] = kind
        node["id"] = np.arange(len(next(iter(columns.values()))))
        for column, values in columns.items():
            node.create_dataset(column, data=values, dtype=h5py.ref_dtype if column == "group" else None)
        return node

    with h5py.File(path, "w") as file:
        shaft = file.create_group("general/extracellular_ephys/LA")
        rows = table(
            "general/extracellular_ephys/electrodes",
            "DynamicTable",
            {"group": [shaft.ref] * 4} | (electrodes or {}),
        )
        series = file.create_group("acquisition/ieeg")
        series.attrs["neurodata_type"] = "ElectricalSeries"
        series["data"], series["electrodes"] = (
            noise(4, 1000 if stamps is None else len(stamps)).T,
            np.arange(4),
        )
        series["data"].attrs["unit"], series["electrodes"].attrs["table"] = "volts", rows.ref
        series["timestamps"] = 100 + np.arange(1000) / 200 if stamps is None else stamps
        table("intervals/trials", "TimeIntervals", trials or {"start_time": [101.0], "stop_time": [102.0]})
        table("events/stimuli", "EventsTable", {"timestamp": [103.0], "annotation": ["face"]})
        table("units", "Units", {"quality": [1.0]})
    return path


def test_nwb_accounts_for_all_that_it_holds(tmp_path, read):
    microns = {
        axis: 1000.0 * np.array(mm)
        for axis, mm in zip("xyz", ([-30, -34, -38, -42], [-22] * 4, [-14] * 4), strict=True)
    }
    electrodes = microns | {
        "label": ["CA1"] * 4,
        "origchannel_name": names(),
        "is_inside_soz": [True, False, False, False],
    }
    trials = {"start_time": [101.0], "stop_time": [102.0], "stimulus_time": [101.5], "response_time": [0.4]}
    session = read(nwb(tmp_path / "a.nwb", electrodes=electrodes, trials=trials))
    assert (good(session), session.channels["x"][0], session.channels["group"][0]) == (names(), -30, "LA")
    assert es.anatomy.marks.is_epileptic(session.channels).tolist() == [True, False, False, False]
    events = session.events().set_index("trial_type")
    assert events.loc["trials", ["onset", "stimulus_time", "response_time"]].tolist() == [1, 1.5, 0.4]
    assert events.loc["face", "onset"] == 3
    assert "units (Units)" in said(session)


def test_nwb_moves_moments_with_the_clock_and_no_span_that_happens_to_lie_near_them(tmp_path, read):
    starts = np.array([100.5, 101.5, 102.5, 103.5])
    trials = {"start_time": starts, "stop_time": starts + 0.25, "cue_time": starts - 0.25}
    trials["response_time"] = [130.0, 95.0, 160.0, 110.0]  # milliseconds
    events = read(nwb(tmp_path / "a.nwb", trials=trials)).events().query("trial_type == 'trials'")
    assert events["cue_time"].tolist() == [0.25, 1.25, 2.25, 3.25]
    assert events["response_time"].tolist() == trials["response_time"]


def test_nwb_positions_that_fit_no_head_cost_no_signal(tmp_path, read):
    session = read(nwb(tmp_path / "a.nwb", electrodes={axis: 1e9 * np.arange(1, 5) for axis in "xyz"}))
    assert good(session) == ["LA1", "LA2", "LA3", "LA4"]
    assert "the positions were left out" in said(session)


def test_nwb_events_follow_a_clock_that_drifts_and_two_rates_are_refused(tmp_path, read):
    stamps = 100 + np.cumsum(np.repeat([0.005, 0.00504], 5000))
    trials = {"start_time": [stamps[5000]], "stop_time": [stamps[5100]]}
    session = read(nwb(tmp_path / "a.nwb", stamps=stamps, trials=trials))
    assert session.events()["onset"].max() * session.sfreq == pytest.approx(5000, abs=1)
    path = nwb(tmp_path / "b.nwb", stamps=100 + np.cumsum(np.repeat([0.005, 0.004], 5000)))
    assert "rates from 200 to 250 Hz" in es.ingest(path, tmp_path / "b.zarr", patient="01")["notes"].item()


def rename_electrodes(stem, *entities):
    [table] = stem.parent.glob("*_electrodes.tsv")
    for own in entities:
        write_electrodes(stem.parent / f"sub-01_{own}_space-{SPACE}_electrodes.tsv")
    table.unlink()


@pytest.mark.parametrize(
    ("tables", "is_placed", "note"),
    [
        (["run-1", "run-2"], False, "are of other runs"),
        (["run-1"], True, "named for another run"),
        (["run-1", "run-3"], True, ""),
        (["proc-shifted"], True, ""),
        (["proc-raw", "proc-shifted"], True, "passed over: proc-raw"),
    ],
)
def test_a_run_takes_only_its_own_electrodes_in_silence(tmp_path, read, tables, is_placed, note):
    rename_electrodes(write_bids(tmp_path / "bids", entities="task-rest_run-3"), *tables)
    session = read(tmp_path / "bids")
    assert session.channels["x"].notna().all() == is_placed
    assert note in said(session) if note else "electrodes.tsv" not in said(session)


def test_a_position_that_is_no_number_does_not_cost_the_signal(tmp_path, read):
    write_bids(tmp_path / "bids")
    [table] = (tmp_path / "bids").rglob("*electrodes.tsv")
    table.write_text("name\tx\ty\tz\tstatus\nA1\tabout -30\t-22\t-14\tgood\nA2\t-34\t-22\t-14\tbad\n")
    session = read(tmp_path / "bids")
    assert good(session) == ["A1", "A3", "A4"]
    assert session.channels["x"].isna().all()
    assert "line 2: x is 'about -30'" in said(session)


def test_one_file_inherits_from_its_data_set(tmp_path, read):
    stem = write_bids(tmp_path / "bids", channels={"status": ["good", "bad", "good", "good"]})
    for ending, place in (
        ("channels.tsv", stem.parents[1] / stem.name),
        ("ieeg.json", stem.parents[2] / "task-rest"),
    ):
        stem.with_name(f"{stem.name}_{ending}").rename(f"{place}_{ending}")
    session = read(stem.with_name(f"{stem.name}_ieeg.edf"))
    assert (good(session), session.line_freq) == (["A1", "A3", "A4"], 60)


def test_what_a_tables_sidecar_declares_is_applied(tmp_path, read):
    stem = write_bids(tmp_path / "bids", channels={"status": [0, 1, 0, 0]})
    (tmp_path / "bids/channels.json").write_text(
        json.dumps({"status": {"Levels": {"0": "Good", "1": "bad, noisy"}}})
    )
    units = {"onset": "ms", "rt": "milliseconds", "electrical_stimulation_current": "µA"}
    write_events(
        stem,
        {name: {"Units": unit} for name, unit in units.items()},
        onset=[1000],
        duration=0,
        rt=500,
        stim_contacts="A1-A2",
        electrical_stimulation_current=25,
    )
    session = read(tmp_path / "bids")
    assert good(session) == ["A1", "A3", "A4"]
    trains, notes = stimulation_trains(session.events())
    assert (trains[["onset", "site", "amplitude"]].values.tolist(), notes) == ([[1, "A1-A2", 0.025]], [])
    trials = es.features.epochs(es.Cohort.open(tmp_path / "out.zarr"), "01", lock="rt", tmin=0, tmax=0.1)
    np.testing.assert_array_equal(trials.values[0, 0], session.signal.read(375, 401)[0])


def test_declared_stimulation_that_is_not_found_is_named(tmp_path, read):
    write_bids(tmp_path / "bids", ElectricalStimulation=True)
    assert "declares electrical stimulation, but no event has a site" in said(read(tmp_path / "bids"))


def test_an_unknown_status_does_not_count_as_good():
    events = pd.DataFrame({"onset": [1, 2, 3, 4], "duration": 0, "trial_type": "stim", "stim_site": "A1-A2"})
    trains, [note] = stimulation_trains(events.assign(status=["good", "wrongpair", None, "bad"]))
    assert (trains["good"].tolist(), "'wrongpair'" in note) == ([True, False, True, False], True)


def test_a_numbered_channel_alone_has_its_artefact(tmp_path, read):
    stem = write_bids(tmp_path / "bids", channels={"name": list("1234")})
    write_events(stem, onset=[1, 3], duration=[0.5, 0], trial_type=["artifact", "word"], channel=[2, None])
    assert np.isnan(read(tmp_path / "bids").signal.read(0, 1000)).any(axis=1).tolist() == [
        False,
        True,
        False,
        False,
    ]


def test_a_declared_unit_stands_where_it_is_possible(tmp_path, read):
    stem = write_bids(tmp_path / "bids")
    lead = [[6.6, 2, -4], [5.7, 2.55, -4], [5.7, 1.45, -4], [6, 2, -6]]
    write_electrodes(stem.parent / f"sub-01_space-{SPACE}_electrodes.tsv", xyz=lead)
    np.testing.assert_array_equal(read(tmp_path / "bids").xyz, lead)


def test_a_space_that_only_a_description_names_is_quoted(tmp_path, read):
    stem = write_bids(tmp_path / "bids")
    for file in stem.parent.glob("*_space-*"):
        file.unlink()
    write_electrodes(stem.parent / "sub-01_electrodes.tsv")
    (stem.parent / "sub-01_electrodes.json").write_text('{"x": "x in MNI305 space"}')
    assert "'x in MNI305 space'" in said(read(tmp_path / "bids"))
    assert read(tmp_path / "bids", space="MNI305").space == "MNI152"


def test_a_column_of_anatomy_does_not_name_the_contacts(tmp_path, read):
    table = pd.DataFrame(
        {"label": ["CA1", "CA1", "CA1", "MTG"], "contact": names(), "x": [-30, -34, -38, -42]}
    )
    table.assign(y=-22, z=-14).to_csv(tmp_path / "contacts.csv", index=False)
    session = read(write_edf(tmp_path / "a.edf", noise(), 250, names()), electrodes=tmp_path / "contacts.csv")
    assert session.channels[["name", "x", "electrode_label"]].values.tolist()[3] == ["A4", -42, "MTG"]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_quoted_cells_hold_line_ends_and_delimiters(tmp_path, delimiter):
    table = pd.DataFrame(
        {"remark": ['coughed, "twice"\nrepeat, now', "a\tb", "# 3"], "onset": ["1", "2", "3"]}
    )
    table.to_csv(path := tmp_path / "events.txt", sep=delimiter, index=False, quoting=1)
    assert read_table(path, ["onset"], {}).cells.values.tolist() == table.values.tolist()
    for rows in (['"a|1', "b|2"], ['1|"a', "2|b", '3|c"']):
        path.write_text("\n".join(["remark|onset", *rows, ""]).replace("|", delimiter))
        with pytest.raises(InputError, match="quotation"):
            read_table(path, ["onset"], {})


def pulse_run(root, entities, sfreq, site):
    stem = write_bids(root, entities=entities, SamplingFrequency=sfreq)
    volts, times = noise(4, 12 * sfreq, seed=sfreq) / 5, np.arange(12 * sfreq) / sfreq
    volts[3] -= 4e-4 * np.exp(-(((times % 1 - 0.03) / 0.01) ** 2))
    write_edf(stem.with_name(f"{stem.name}_ieeg.edf"), volts, sfreq, names())
    write_events(stem, onset=range(1, 11), duration=0.001, trial_type="stimulation", stim_site=site)


def test_pulses_of_other_tasks_and_rates_are_tested_apart(tmp_path, read):
    for run in (
        ("task-awake_run-1", 512, "A1-A2"),
        ("task-awake_run-2", 2048, "A2-A3"),
        ("task-propofol", 512, "A1-A2"),
    ):
        pulse_run(tmp_path / "bids", *run)
    read(tmp_path / "bids")
    result = es.evoked_network.analyse(cohort := es.Cohort.open(tmp_path / "out.zarr"))
    responding = result["pair_site"].values[result["pair_responds"] & (result["pair_channel"] == "A4")]
    assert sorted(responding) == ["A1-A2 in awake at 512 Hz", "A1-A2 in propofol at 512 Hz", "A2-A3"]
    slow = cohort.sessions.query("sfreq == 512")["session"].tolist()
    with pytest.warns(es.EcogscaleWarning, match="the tasks awake, propofol were pooled"):
        es.features.pulses(cohort, "01", session=slow)


def test_what_an_earlier_reader_misread_is_read_again_and_the_rest_is_kept(tmp_path, monkeypatch):
    for patient, current in (("01", None), ("02", 2)):
        stem = write_bids(tmp_path / "bids", patient, channels={"name": list("1234")})
        write_events(
            stem, onset=[1, 3], duration=0.5, trial_type=["artifact", "word"], channel=[current, None]
        )
    with monkeypatch.context() as earlier, warnings.catch_warnings(action="ignore"):
        earlier.setattr("ecogscale.readers.origins.READER_VERSION", 2)
        earlier.setattr("ecogscale.readers.timing.marks.as_labels", lambda values: values.astype("str"))
        es.ingest(tmp_path / "bids", tmp_path / "out.zarr")
    assert es.ingest(tmp_path / "bids", tmp_path / "out.zarr")["status"].tolist() == ["unchanged", "written"]
