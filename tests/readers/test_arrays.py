import mne
import numpy as np
import pytest

import ecogscale as es
from tests.builders import names, noise, positions


def raw_with_positions(frame):
    info = mne.create_info(names(), 250, ["seeg", "ecog", "seeg", "ecg"])
    raw = mne.io.RawArray(noise(), info, first_samp=500, verbose="error")
    montage = mne.channels.make_dig_montage(
        dict(zip(names(3), positions(3) / 1000, strict=True)), coord_frame=frame
    )
    raw.set_montage(montage, verbose="error").info["bads"] = ["A2"]
    return raw.set_annotations(mne.Annotations([1.0, 2.0], [0.0, 0.4], ["WORD", "BAD_ACQ_SKIP"]))


def test_from_an_mne_raw():
    raw, expected = raw_with_positions("head"), noise()
    expected[:, 500:600] = np.nan
    made = es.make_recording(raw, space="MNI152")
    np.testing.assert_array_equal(made["signal"], expected)
    np.testing.assert_allclose(made["y"], [*positions(3)[:, 1], np.nan])
    assert made["good"].values.tolist() == [True, False, True, False]
    assert es.events_from_mne(raw)["onset"].tolist() == [1.0, 2.0]


def test_mnes_head_frame_is_not_taken_for_mni():
    with pytest.warns(es.EcogscaleWarning, match="'head' frame"):
        assert es.make_recording(raw_with_positions("head")).space == "head"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal": noise().T, "channels": names()}, "channel by time"),
        ({"signal": noise()[0]}, "shape"),
        ({"sfreq": 0}, "sfreq must be a positive"),
        ({"channels": ["A", "B", "A", "C"]}, "repeat: A"),
        ({"xyz": positions(3)}, "xyz has 3"),
        ({"reference": "bipolr"}, "Did you mean 'bipolar'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        es.make_recording(**({"signal": noise(), "sfreq": 250} | options))
