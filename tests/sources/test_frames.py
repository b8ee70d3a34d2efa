from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from dask.base import tokenize

import ecogscale as es
from ecogscale.anatomy.surfaces import icosphere
from ecogscale.sources.anatomy import anatomy_key
from ecogscale.sources.frames import choose_frame
from ecogscale.sources.tissue import Tissue

SHIFT = np.array([0.0, 10.0, -8.0])  # from the scanner frame to the surface frame


def shifted(anatomy, shift):
    to_surface = nib.affines.from_matvec(np.eye(3), shift)
    return replace(anatomy, _from_scanner=anatomy._from_scanner | {"surface": to_surface})


@pytest.fixture(scope="module")
def ball():
    """A brain of 60 mm radius."""
    x, y, z = np.ogrid[-70:70:2, -70:70:2, -70:70:2]
    labels = (x**2 + y**2 + z**2 <= 60**2) * np.where(x < 0, 3, 42)
    tissue = Tissue.of(labels, nib.affines.from_matvec(2 * np.eye(3), [-70] * 3))
    return shifted(replace(es.sources.Anatomy.template(vertices=162), name="own", tissue=tissue), SHIFT)


def contacts(kind, radii, shift=0):
    directions = icosphere(42)[0]
    xyz = (directions[:, None] * np.array(radii)[:, None]).reshape(-1, 3) + shift
    groups = np.repeat([f"E{i}_" for i in range(42)], len(radii))
    names = [f"{group}{i}" for i, group in enumerate(groups)]
    return pd.DataFrame(xyz, columns=list("xyz")).assign(type=kind, group=groups, name=names)


@pytest.mark.parametrize(("kind", "radii"), [("ECOG", [60]), ("SEEG", [40, 46, 52, 58])])
def test_the_anatomy_outweighs_the_name_of_the_space(ball, kind, radii):
    frame, note = choose_frame(ball, contacts(kind, radii, SHIFT), "ACPC", None)
    assert (frame, "although their space, ACPC, names the scanner frame" in note) == ("surface", True)
    for space in ("ACPC", "fsnative", "Other"):
        assert choose_frame(ball, contacts(kind, radii), space, None)[0] == "scanner"


def test_a_given_frame_is_kept_and_the_doubt_is_told(ball):
    frame, note = choose_frame(ball, contacts("ECOG", [60], SHIFT), "ACPC", "scanner")
    assert (frame, "although the anatomy speaks for the surface frame" in note) == ("scanner", True)


def test_without_evidence_the_name_decides(ball):
    deep = contacts("SEEG", [20, 30], SHIFT)
    frame, note = choose_frame(ball, deep, "ACPC", None)
    assert (frame, "cannot decide between two frames that lie 13 mm apart" in note) == ("scanner", True)
    with pytest.raises(ValueError, match="--frame"):
        choose_frame(ball, deep, "Other", None)
    assert "within 1 mm" in choose_frame(shifted(ball, [0, 0.5, 0]), deep, "Other", None)[1]


def test_another_segmentation_makes_a_summary_stale(ball):
    other = replace(ball, tissue=Tissue(ball.tissue.parts[1:], ball.tissue.affine))
    assert tokenize(anatomy_key(ball, False)) != tokenize(anatomy_key(other, False))


def test_surface_positions_labelled_acpc_in_a_real_head(data):
    folder = data / "anatomy/sample_ecog"
    anatomy = es.sources.Anatomy.from_freesurfer(folder, vertices=162)
    white = nib.freesurfer.read_geometry(folder / "surf/lh.white")[0][::1500]
    table = pd.DataFrame(white, columns=list("xyz")).assign(type="SEEG", group=np.arange(len(white)) // 8)
    table = table.assign(name=table.index.astype(str), group=table["group"].astype(str))
    assert choose_frame(anatomy, table, "ACPC", None)[0] == "surface"
    table[list("xyz")] = anatomy.convert(white, "surface")
    assert choose_frame(anatomy, table, "fsnative", None)[0] == "scanner"
