"""The lead field of 100 contacts and 8,000 sources in the template head, against OpenMEEG's stock path."""

import os
from contextlib import contextmanager

import numpy as np

import ecogscale as es
from benchmarks.harness import Baseline, command, megabytes, product, row, seconds
from ecogscale.sources.forward import brought_inside


@contextmanager
def silenced():
    """OpenMEEG prints from C++, into the table."""
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    with open(os.devnull, "w") as nowhere:
        try:
            for stream in saved:
                os.dup2(nowhere.fileno(), stream)
            yield
        finally:
            for stream, copy in saved.items():
                os.dup2(copy, stream)
                os.close(copy)


def lead_field(folder):
    import openmeeg as om

    head = es.sources.Anatomy.template().head
    meshes, rng = [head.inner_skull, head.outer_skull, head.scalp], np.random.default_rng(0)
    contacts = brought_inside(
        meshes[0], es.simulate.implant(0, grids=0, strips=0, shafts=13)[["x", "y", "z"]].values[:100]
    )[0]
    grid = es.anatomy.grey_matter_grid(4).to_dataframe()[["x", "y", "z"]].to_numpy()
    sources = rng.permutation(grid[brought_inside(meshes[0], grid)[1] == 0])[:8000]

    def stock():
        geometry = om.make_nested_geometry([(v, f.astype("i8")) for v, f in meshes], list(head.conductivity))
        dipoles = om.Matrix(
            np.asfortranarray(np.c_[np.repeat(sources, 3, axis=0), np.tile(np.eye(3), (8000, 1))])
        )
        points, inverse = om.Matrix(np.asfortranarray(contacts)), om.HeadMat(geometry)
        inverse.invert()
        terms = om.DipSourceMat(geometry, dipoles, "Brain"), om.Surf2VolMat(geometry, points)
        om.GainInternalPot(
            inverse, *terms, om.DipSource2InternalPotMat(geometry, dipoles, points, "Brain")
        ).array()

    head.save(folder / "head.zarr")
    with silenced():
        new, theirs = seconds(
            lambda: es.sources.lead_field(es.sources.Head(*meshes), contacts, sources), stock, repeats=1
        )
    inner = len(meshes[0][0]) + len(meshes[0][1])
    unknowns = inner + len(meshes[1][0]) + len(meshes[1][1]) + len(meshes[2][0])
    further, applying, solving = seconds(
        lambda: es.sources.lead_field(es.sources.Head.load(folder / "head.zarr"), contacts, sources),
        product(100, inner, 3 * 8000, float),
        product(unknowns, unknowns, unknowns // 3 + inner, float),
    )
    yield row(
        "lead field: 100 contacts, 8,000 sources, a new head",
        new,
        peer=Baseline("OpenMEEG's stock path", theirs, faster=3),
        floor=Baseline("float64 products as large as solving and applying the head", solving + applying),
    )
    peer = Baseline("OpenMEEG's stock path", theirs, faster=20)
    yield row(
        "the same on a stored head",
        further,
        peer=peer,
        floor=Baseline("the product that applies it", applying),
    )


def memory(folder):
    implants = {str(i): es.simulate.implant(i, grids=0, strips=0, shafts=13)[:100] for i in range(2)}
    es.simulate.evoked_cohort(implants, trials=90, sfreq=2048).save(folder / "cohort.zarr")
    peak = command(
        "sources", folder / "cohort.zarr", folder / "out", "--trial-type", "sound", "--workers", 2
    )[1]
    yield megabytes("sources: peak memory, 100 contacts at 2,048 Hz", peak, "the limit", 2000)


BENCHMARKS = (lead_field, memory)
