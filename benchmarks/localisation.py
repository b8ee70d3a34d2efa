"""How far the peaks of source maps lie from planted dipoles, in single patients with ten shafts.

The dipoles lie between the sources of the model, in a head with another mesh and other conductivities. The
background is resting signal, and the reference is one more contact in the brain.
"""

import numpy as np
import pandas as pd
from nilearn.datasets import fetch_surf_fsaverage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import ecogscale as es
from benchmarks.calibration import resting
from benchmarks.harness import heading, line
from ecogscale.anatomy.surfaces import icosphere, radii, read_surface
from ecogscale.schema import XYZ
from ecogscale.simulate.noise import Noise
from ecogscale.simulate.nuisances import since_last
from ecogscale.sources.anatomy import CORTICAL_SOURCES, HEMISPHERES
from ecogscale.sources.forward import brought_inside
from ecogscale.sources.head import layers_of
from ecogscale.sources.peaks import peak_of, seen
from ecogscale.store.session import Session, checked_events
from ecogscale.store.signal import ArraySignal

PATIENTS = range(100, 116)  # seeds; the regularisation was chosen on 0 to 23
TRIALS, VERTICES = 40, 162
RINGS = ((0, 10), (10, 20), (20, 30))  # mm from the nearest contact
# Seconds after each event. The dipoles answer in turn, so that one analysis locates several.
LATENCIES = 0.2 + 0.4 * np.arange(2 * len(RINGS))
EVOKED_MOMENT, GAMMA_MOMENT = 100e-9, 10e-9  # A·m at the wave's peak, and as the burst's deviation
MEDIAN, NINETIETH, TARGET_WITHIN = 5, 15, 20  # mm
MAPS = {
    "sloreta": "evoked: `sloreta`",
    "dspm": "evoked: the paper's `dspm`",
    "gamma_sloreta": "gamma: `gamma_sloreta`",
    "gamma": "gamma: the paper's `gamma`",
    "gamma_dspm": "gamma: the paper's `gamma_dspm`",
}
OPTIONS = {"tmin": -0.5, "tmax": 2.4, "resolution": 0.05, "gamma_freqs": (60, 70, 80), "n_permutations": 19}
_SPACING, _SECONDS = 2.9, 120


def other_head(head):
    directions, faces = icosphere(VERTICES)
    directions, centre = Rotation.from_rotvec([0.2, 0.1, 0.3]).apply(directions), head.inner_skull[0].mean(0)
    meshes = [(centre + directions * radii(m, centre, directions)[:, None], faces) for m in layers_of(head)]
    return es.sources.Head(*meshes, conductivity=(0.25, 0.01, 0.4))


def between_sources(*heads):
    """The vertices of a finer cortex that are not sources, in the template's frame."""
    files = fetch_surf_fsaverage("fsaverage5")
    xyz = np.vstack([read_surface(files[f"white_{side}"])[0][CORTICAL_SOURCES:] for side in HEMISPHERES])
    return xyz[np.all([brought_inside(head.inner_skull, xyz)[1] == 0 for head in heads], axis=0)]


def background(rng, channels):
    """Whole resting patients, stacked until there are enough channels, and others for each further minute."""
    recordings, length = resting.recordings(), round(resting.SECONDS * resting.SFREQ)
    minutes = [
        np.vstack([resting.samples(recordings[i]) for i in rng.permutation(len(recordings))])[
            :channels, :length
        ]
        for _ in range(round(_SECONDS / resting.SECONDS))
    ]
    return np.hstack(minutes)


def patient(index, anatomy, head, cortex):
    """A recording, its dipoles' places in MNI152, and their distances from the nearest channel."""
    rng, table = np.random.default_rng(index), es.simulate.implant(index, grids=0, strips=0, shafts=10)
    contacts, reference = anatomy.convert(table[XYZ], "MNI152"), rng.integers(len(table))
    distance = KDTree(np.delete(contacts, reference, axis=0)).query(cortex)[0]
    rings = [np.flatnonzero((low <= distance) & (distance < high)) for low, high in RINGS]
    chosen = rng.permutation(np.ravel([rng.choice(ring, len(LATENCIES) // len(RINGS)) for ring in rings]))
    directions = Rotation.random(len(chosen), rng).apply([0, 0, 1])
    gain = np.einsum("cso,so->cs", es.sources.lead_field(head, contacts, cortex[chosen]).values, directions)
    noise, onsets = background(rng, len(table)), 1.5 + _SPACING * np.arange(TRIALS)
    since = since_last(onsets, np.arange(noise.shape[1]) / resting.SFREQ)
    lag = np.clip(since - LATENCIES[:, None], -1, 1)
    wave = (1 - (lag / 0.03) ** 2) * np.exp(-((lag / 0.03) ** 2) / 2)
    burst = Noise((index, "gamma"), lag.shape, resting.SFREQ, (55, 85)).read(0, lag.shape[1])
    volts = noise + gain @ (EVOKED_MOMENT * wave + GAMMA_MOMENT * burst * np.exp(-((lag / 0.08) ** 2)))
    signal = ArraySignal(np.delete(volts - volts[reference], reference, axis=0).astype(np.float32))
    events = checked_events(pd.DataFrame({"onset": onsets, "trial_type": "sound"}))
    channels = table.drop(index=reference).reset_index(drop=True).assign(good=True, reason="")
    session = Session(str(index), "1", "listening", resting.SFREQ, signal, channels, events)
    return session, anatomy.convert(cortex[chosen], "scanner", "MNI152"), distance[chosen]


def errors():
    """A row for each dipole: its distance from a contact, and that of each map's peak from it, in mm."""
    anatomy, rows = es.sources.Anatomy.template(vertices=VERTICES), []
    head = other_head(anatomy.head.solve())
    cortex = between_sources(head, anatomy.head)
    for index in PATIENTS:
        session, places, distances = patient(index, anatomy, head, cortex)
        # Bursts beside a contact are many times the background, and are no artefacts here.
        result = es.sources.analyse(
            es.Cohort([session]), trial_type="sound", anatomy=anatomy, reject=None, **OPTIONS
        )
        for latency, place, distance in zip(LATENCIES, places, distances, strict=True):
            turn = result.sel(time=slice(latency - 0.16, latency + 0.16))
            peaks = {name: peak_of(seen(turn[name])) for name in MAPS}
            misses = {name: np.linalg.norm([at[a].item() for a in XYZ] - place) for name, at in peaks.items()}
            rows.append({"distance": distance} | misses)
    return pd.DataFrame(rows)


def summary(misses, has_target=False):
    median, ninetieth = misses.quantile([0.5, 0.9])
    figures = f"{median:.1f}, {ninetieth:.1f}"
    if not has_target:
        return figures
    missed = ", **missed**" if median > MEDIAN or ninetieth > NINETIETH else ""
    return f"{figures} (≤ {MEDIAN}, ≤ {NINETIETH}{missed})"


def table(found):
    rings = [found[found["distance"].between(*ring, inclusive="left")] for ring in RINGS]
    near = found[found["distance"] < TARGET_WITHIN]
    yield f"\nThe peak's error in mm (median, 90th percentile) for {len(found)} dipoles, in {resting.source()}."
    yield heading(
        "map", *(f"{low}–{high} mm from a contact" for low, high in RINGS), f"all within {TARGET_WITHIN} mm"
    )
    for name, text in MAPS.items():
        yield line(text, *(summary(ring[name]) for ring in rings), summary(near[name], "sloreta" in name))


def localisation(folder):
    yield from table(errors())


BENCHMARKS = (localisation,)
