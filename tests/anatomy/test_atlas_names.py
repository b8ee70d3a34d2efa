"""Where an atlas's names come from, and the atlases that go by a name."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import ecogscale as es
from ecogscale.anatomy.label_names import label_names
from ecogscale.anatomy.regions import without_side

PARS = {1: "Gyrus, pars a", 2: "Gyrus, pars b"}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("index\tname\n1\tGyrus, pars a\n2\tGyrus, pars b\n", PARS),
        ('name;colour;ID\n"Gyrus, pars a";red;1\nGyrus, pars b;blue;2\n', PARS),
        ("1\tGyrus, pars a\n2\tGyrus, pars b\n", PARS),
        ("#No. Label Name: R G B A\n1 Gyrus, pars a 9 9 9 0\n2  Gyrus, pars b  9 9 9 0\n", PARS),
        ('1 255 0 0 1 1 1 "Gyrus, pars a"\n2 0 9 0 1 1 1 "Gyrus, pars b"\n', PARS),
        (
            "id,label,hemisphere\n1,insula,L\n2,insula,R\n3,stem,B\n",
            {1: "left insula", 2: "right insula", 3: "stem"},
        ),
        (
            "Mindboggle ID,Label Name,RH Label,LH Labels\n53,Hippocampus,48,99\n",
            {99: "left Hippocampus", 48: "right Hippocampus"},
        ),
    ],
)
def test_tables_of_names_are_read_whole(tmp_path, text, names):
    (tmp_path / "names.txt").write_text(text)
    assert label_names(tmp_path / "names.txt") == names


def conformed(path):
    values = np.zeros((32, 32, 32), np.int32)
    values[20:23, 10:13, 24:27] = 17
    image = nib.MGHImage(values, np.array([[-1, 0, 0, 28], [0, 0, 1, -7], [0, -1, 0, 40], [0, 0, 0, 1.0]]))
    nib.save(image, path)
    return image


def test_only_freesurfers_own_files_get_its_names_and_its_surface_frame_is_known(tmp_path):
    image = conformed(tmp_path / "aparc+aseg.mgz")
    xyz = [(image.header.get_vox2ras_tkr() @ [21, 11, 25, 1])[:3]]
    assert es.anatomy.Atlas(tmp_path / "aparc+aseg.mgz", space="tkrRAS", radius=0).labels(xyz) == [
        "Left-Hippocampus"
    ]
    conformed(tmp_path / "cerebra.mgz")
    with pytest.warns(es.EcogscaleWarning, match="go by their numbers"):
        assert es.anatomy.Atlas(tmp_path / "cerebra.mgz").names == {17: "17"}


@pytest.mark.parametrize("name", ["desikan-killiany", "destrieux", "harvard-oxford"])
def test_a_named_atlas_needs_no_file(name):
    atlas = es.anatomy.Atlas(es.anatomy.RegionOptions(atlas=name).atlas)
    assert [label.replace("-", " ") for label in atlas.labels([[-28, -22, -14], [24, -4, -20]])] == [
        "Left Hippocampus",
        "Right Amygdala",
    ]


# The words by which the two atlases know the regions of the MNI Open iEEG Atlas that they both have.
ALIKE = {
    "Hippocampus": "hippocampus",
    "Amygdala": "amygdala",
    "Precentral gyrus": "precentral",
    "Postcentral gyrus (including medial segment)": "postcentral",
    "Precuneus": "precune",
    "Cuneus": "^cune",
    "Supramarginal gyrus": "supramarginal",
    "Superior parietal lobule": "superior ?parietal|lateral occipital cortex superior",
    "Superior temporal gyrus": "superior ?temporal|bankssts",
    "Middle temporal gyrus": "middle ?temporal|bankssts",
    "Inferior temporal gyrus": "inferior ?temporal",
    "Anterior insula": "insula",
    "Posterior insula": "insula",
}


@pytest.mark.parametrize("name", ["desikan-killiany", "harvard-oxford"])
def test_a_named_atlas_agrees_with_real_contacts_regions(data, name):
    table = pd.concat(pd.read_csv(path, sep="\t") for path in (data / "atlas_wake").rglob("*_electrodes.tsv"))
    table = table[table["region"].isin(list(ALIKE))].dropna(subset="x")
    labels = pd.Series(map(without_side, es.anatomy.Atlas(name).labels(table[["x", "y", "z"]])))
    agrees = [
        labels[[i]].str.contains(ALIKE[region], case=False).item() for i, region in enumerate(table["region"])
    ]
    assert (len(agrees), np.mean(agrees)) == (766, pytest.approx(0.79, abs=0.01))  # as the manual says
