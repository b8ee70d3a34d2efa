import nibabel as nib
import numpy as np
import pytest
from scipy.special import eval_legendre

import ecogscale as es
from ecogscale.anatomy.atlas import load_volume, sample_volume
from ecogscale.anatomy.surfaces import icosphere, is_inside
from ecogscale.sources import Anatomy, Head, lead_field
from ecogscale.sources.anatomy import common_sources
from ecogscale.sources.head import layers_of

RADII, SIGMAS = np.array([80.0, 85.0, 92.0]), (0.33, 0.004125, 0.33)


def spheres(vertices=162):
    points, faces = icosphere(vertices)
    return [(points * radius, faces) for radius in RADII]


def in_ball(n, radius, seed):
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(n, 3))
    return (
        directions
        / np.linalg.norm(directions, axis=1, keepdims=True)
        * radius
        * rng.random((n, 1)) ** (1 / 3)
    )


def layered_sphere(contacts, sources):
    """A dipole as the gradient of a point source, whose reflection is a series of Legendre polynomials."""
    # load: radial current over potential, times the radius, at each interface
    n = np.arange(1, 80)
    load = 0.0
    for outer, inner, sigma in ((RADII[2], RADII[1], SIGMAS[2]), (RADII[1], RADII[0], SIGMAS[1])):
        falling = (sigma * n - load) / (sigma * (n + 1) + load) * (outer / inner) ** (2 * n + 1)
        load = sigma * (n - (n + 1) * falling) / (1 + falling)
    reflection = (SIGMAS[0] * (n + 1) + load) / (SIGMAS[0] * n - load) / RADII[0]

    def point_source(at):
        r, s = np.linalg.norm(contacts, axis=1)[:, None], np.linalg.norm(at, axis=1)
        series = (
            reflection
            * (r * s / RADII[0] ** 2)[..., None] ** n
            * eval_legendre(n, (contacts @ at.T / (r * s))[..., None])
        )
        return 1 / np.linalg.norm(contacts[:, None] - at, axis=2) + series.sum(axis=-1)

    gradient = [
        (point_source(sources + step) - point_source(sources - step)) / 2e-3 for step in 1e-3 * np.eye(3)
    ]
    return np.stack(gradient, axis=-1) * 1e6 / (4 * np.pi * SIGMAS[0])


def relative_errors(ours, theirs):
    return np.linalg.norm(ours - theirs, axis=0) / np.linalg.norm(theirs, axis=0)


def test_against_an_analytic_layered_sphere():
    pytest.importorskip("openmeeg")
    contacts, sources = in_ball(40, 72, 0), in_ball(60, 72, 1)
    ours = lead_field(Head(spheres(642)[0], *spheres(162)[1:]), contacts, sources)
    assert ours.dims == ("channel", "source", "orientation")
    assert np.median(relative_errors(ours.values, layered_sphere(contacts, sources))) < 0.005


def test_against_openmeegs_own_source_term_on_a_real_head(data):
    om = pytest.importorskip("openmeeg")
    anatomy = Anatomy.from_freesurfer(data / "anatomy/sample_ecog", vertices=162)
    head, places = anatomy.head, anatomy.sources[["x", "y", "z"]].to_numpy()
    contacts, sources = 0.95 * places[7::150] + 0.05 * places.mean(axis=0), places[::25]
    geometry = om.make_nested_geometry([(v, f.astype("i8")) for v, f in layers_of(head)], list(SIGMAS))
    dipoles = om.Matrix(
        np.asfortranarray(np.c_[np.repeat(sources, 3, axis=0), np.tile(np.eye(3), (len(sources), 1))])
    )
    points, inverse = om.Matrix(np.asfortranarray(contacts)), om.HeadMat(geometry)
    inverse.invert()
    terms = om.DipSourceMat(geometry, dipoles, "Brain"), om.Surf2VolMat(geometry, points)
    theirs = om.GainInternalPot(
        inverse, *terms, om.DipSource2InternalPotMat(geometry, dipoles, points, "Brain")
    )
    errors = relative_errors(
        lead_field(head, contacts, sources).values, 1e6 * theirs.array().reshape(len(contacts), -1, 3)
    )
    assert np.quantile(errors, 0.95) < 1e-3


def test_references_and_a_stored_head(coarse, tmp_path, monkeypatch):
    contacts, sources = in_ball(4, 40, 0), in_ball(5, 40, 1)
    plain = lead_field(coarse.head, contacts, sources).values
    coarse.head.save(tmp_path / "head")
    monkeypatch.setattr("subprocess.run", None)
    head = Head.load(tmp_path / "head")
    np.testing.assert_allclose(
        lead_field(head, contacts, sources, reference="average"), plain - plain.mean(0), atol=1e-9
    )
    pairs = lead_field(head, contacts, sources, reference=[[0, 1], [3, 2]], channels=list("abcd"))
    np.testing.assert_allclose(pairs.sel(channel="d-c"), plain[3] - plain[2])
    offset = plain - lead_field(head, contacts, sources, reference=[0, 85, 10]).values
    np.testing.assert_allclose(offset, offset[[0] * 4], atol=1e-9)
    assert (offset[0, :, 1] > 20).all()  # A dipole that points at the forehead makes it positive.


def test_either_winding_gives_the_same_field():
    pytest.importorskip("openmeeg")
    a, b = (
        lead_field(Head(*[(v, f[:, ::step]) for v, f in spheres(42)]), [[10, 0, 0]], [[0, 20, 5]])
        for step in (1, -1)
    )
    np.testing.assert_allclose(a, b, rtol=1e-9)


def test_awkward_contacts_and_sources(coarse):
    wall = coarse.head.inner_skull[0][5]
    contacts = np.array([[0.0, 0, 0], wall * 1.05, wall])
    with pytest.warns(es.EcogscaleWarning, match="Contacts out, on lie outside the inner skull"):
        gain = lead_field(coarse.head, contacts, [[0, 0, 0], [0, 0, 1e-9]], channels=["in", "out", "on"])
    assert np.abs(gain).max() < 1e4
    assert is_inside(
        coarse.head.inner_skull, np.column_stack([gain[f"channel_{axis}"] for axis in "xyz"])
    ).all()
    for arguments, message in [
        (([[0, 0, 200]], [[0, 0, 0]]), "Contacts 0 lie up to"),
        ((contacts, [[0, 0, 0], [0, 0, 200]]), "Sources 1 lie outside"),
        ((contacts, [[np.nan, 0, 0]]), "must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            lead_field(coarse.head, *arguments)


def test_broken_meshes_are_refused():
    (vertices, faces), *rest = spheres(42)
    for inner, message in [
        ((vertices, faces[1:]), "not one closed surface"),
        ((vertices, np.vstack([faces[:1, ::-1], faces[1:]])), "flipped triangles"),
        ((vertices * np.nan, faces), "finite positions"),
        ((vertices / 1000, faces), "not metres"),
        ((vertices + 10, faces), "wholly inside outer_skull"),
    ]:
        with pytest.raises(ValueError, match=message):
            Head(inner, *rest)


def test_a_patients_frames_and_sources(data):
    folder = data / "anatomy/sample_ecog"
    anatomy, segmentation = Anatomy.from_freesurfer(folder, vertices=162), nib.load(folder / "mri/aseg.mgz")
    voxel = np.array([100.0, 120, 140])
    scanner = nib.affines.apply_affine(segmentation.affine, voxel)
    np.testing.assert_allclose(
        anatomy.convert(scanner, "scanner", "surface")[0], [128 - 100, 140 - 128, 128 - 120], atol=1e-3
    )
    np.testing.assert_allclose(
        anatomy.convert([0, 0, 0], "scanner", "MNI305")[0], [1.441360, -0.357674, -8.523621]
    )
    mni152 = es.anatomy.to_mni152(anatomy.convert(scanner, "scanner", "MNI305"), "MNI305")
    np.testing.assert_allclose(anatomy.convert(mni152, "MNI152")[0], scanner)

    places, common = anatomy.sources[["x", "y", "z"]].to_numpy(), common_sources()
    assert (
        np.median(
            np.linalg.norm(anatomy.convert(places, "scanner", "MNI305") - common[["x", "y", "z"]], axis=1)
        )
        < 7
    )
    labels = sample_volume(np.asarray(segmentation.dataobj), segmentation.affine, places)
    assert set(labels[common["structure"] == "hippocampus"]) == {17, 53}
    assert np.isin(labels[:2562], [2, 3]).mean() > 0.85


def test_the_templates_deep_sources_lie_in_their_structures(data):
    common = common_sources().query("structure != 'cortex'")
    labels = sample_volume(
        *load_volume(data / "anatomy/fsaverage_aseg.mgz"), common[["x", "y", "z"]].to_numpy()
    )
    expected = {
        "thalamus": 10,
        "caudate": 11,
        "putamen": 12,
        "pallidum": 13,
        "hippocampus": 17,
        "amygdala": 18,
    }
    expected |= {"accumbens": 26, "substantia nigra": 28, "brainstem": 16}
    hits = (
        (labels == common["structure"].map(expected))[common["side"] == "left"]
        .groupby(common["structure"])
        .mean()
    )
    assert (len(hits), hits.min() >= 0.6) == (9, True), hits.to_dict()
