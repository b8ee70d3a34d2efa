import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from ecogscale.anatomy import Atlas, Regions
from ecogscale.anatomy.pairs import neighbours
from ecogscale.store.session import from_dataset
from tests.builders import recording


def test_an_atlas_gives_the_nearest_grey_label_within_its_radius(tmp_path):
    volume, affine = np.zeros((21, 3, 3, 1), np.int16), np.diag([-2.0, 2, 2, 1])
    affine[0, 3] = 20  # x runs from 20 down to −20
    volume[[0, 1, 20]], volume[2], volume[18] = 1, 2, 3
    (tmp_path / "names.txt").write_text(
        "# a colour table\n1  CA 1  10 20 30 0\n2\tWhite-Matter\n3,Left-Amygdala\n"
    )
    atlas = Atlas(nib.Nifti1Image(volume, affine), tmp_path / "names.txt", radius=3)
    session = from_dataset(recording(xyz=[[16, 2, 2], [14, 2, 2], [-20, 2, 2], [-16, 2, 2]]))
    assert Regions(atlas)._of(session).tolist() == ["right CA 1", "", "left CA 1", "left Amygdala"]
    assert Regions(atlas, hemispheres=False, keep=["amygdala"])._of(session).tolist() == [
        "",
        "",
        "",
        "Left-Amygdala",
    ]
    with pytest.raises(ValueError, match="positions in ACPC"):
        Regions(atlas)._of(from_dataset(recording(space="ACPC")))


def test_columns_fall_back_on_one_another():
    made = recording(regions=list("abcd")).assign_coords(Subfield=("channel", ["", "CA1", "", ""]))
    assert Regions(["subfield", "region"])._of(from_dataset(made)).tolist() == ["a", "CA1", "c", "d"]


@pytest.mark.parametrize(("rows", "columns"), [(1, 8), (2, 6), (6, 2), (4, 5), (8, 8)])
def test_pairs_follow_a_grids_rows_and_columns(rows, columns):
    row, column = np.divmod(np.arange(rows * columns), columns)
    xyz = 10.0 * np.column_stack([row, column, 0 * row]) + np.random.default_rng(0).normal(
        0, 0.5, (len(row), 3)
    )
    table = pd.DataFrame(xyz, columns=list("xyz")).assign(name=[f"G{i + 1}" for i in range(len(row))])
    adjacent = np.abs(row - row[:, None]) + np.abs(column - column[:, None]) == 1
    assert set(neighbours(table)) == set(map(tuple, np.argwhere(np.triu(adjacent)).tolist()))


def test_pairs_never_join_two_electrodes_or_skip_a_contact():
    table = es.simulate.implant(0, grids=0, strips=0, shafts=2).drop(index=3).reset_index(drop=True)
    assert neighbours(table) == [(i, i + 1) for i in range(14) if i not in (2, 6)]


def test_x_gives_no_side_in_a_scanners_space():
    made, sided = recording(regions=list("abcd"), space="T1w"), Regions(hemispheres=True)
    labelled = made.assign_coords(hemisphere=("channel", ["L", "R", "", ""]))
    assert sided._of(from_dataset(labelled)).tolist() == ["left a", "right b", "", ""]
