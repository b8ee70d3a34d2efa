"""Redraws the manual's pictures, all of simulated data: ``python -m tests.manual.pictures DEMO_FOLDER``."""

import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

import ecogscale as es
from ecogscale.activity.figures import figures as activity_figures
from ecogscale.evoked_network.figures import figures as pulse_figures
from ecogscale.quality import figures as quality_figures
from tests.builders import cohort_of, recording
from tests.manual.test_examples import blocks, commands
from tests.quality.test_quality import faulty
from tests.report.browser import launch

PICTURES = Path(__file__).parents[2] / "docs/pictures"
REGIONS = ["amygdala", "frontal", "fusiform", "hippocampus", "insula", "parietal"]


def activity_result():
    contacts = es.simulate.implant(grids=0, strips=0, shafts=1)[:6].assign(region=REGIONS)
    bursts = [
        es.simulate.Coupling([region], (70, 150), interval=interval, amplitude=0.3, gain=gain)
        for region, interval, gain in (("fusiform", (0.1, 0.5), 1.8), ("hippocampus", (0.4, 0.9), 1.5))
    ]
    cohort = es.simulate.memory_cohort(dict.fromkeys("abcdefgh", contacts), couplings=bursts, lists=6)
    return es.activity.analyse(cohort, trial_type="WORD", predictor="recalled")


def pulses_result(folder):
    seconds, onsets = np.arange(40_000) / 1000, np.arange(1.0, 37)
    signal = np.random.default_rng(0).normal(0, 3e-5, (7, len(seconds)))
    for number, onset in enumerate(onsets):
        site, since = number // 12, seconds - onset
        for latency, width, size in ((0.018 + 0.009 * site, 0.006, 3e-4), (0.12 + 0.04 * site, 0.04, 2e-4)):
            signal[6] -= size / (1 + site) * np.exp(-(((since - latency) / width) ** 2))
    sites = np.repeat(["A1-A2", "B1-B2", "C1-C2"], 12)
    events = pd.DataFrame(
        {"onset": onsets, "duration": 0.001, "trial_type": "pulse", "electrical_stimulation_site": sites}
    )
    names, cohort = ["A1", "A2", "B1", "B2", "C1", "C2", "D1"], es.Cohort.create(folder / "pulses.zarr")
    cohort.add(
        es.make_recording(signal, sfreq=1000, channels=names, regions=list("aabbccd")),
        patient="01",
        events=events,
    )
    return es.evoked_network.analyse(cohort)


def quality(folder):
    values = np.hstack([faulty(), faulty(), faulty()])
    values[14, 20_000:35_000] *= 30
    result = es.quality.analyse(cohort_of(folder / "quality.zarr", a=recording(values, sfreq=500)))
    own = quality_figures.of_patient(result, "a").isel(marked=slice(6))
    quality_figures.patient(own, figure := Figure(quality_figures.size(own)))
    return figure


def tutorial():
    page = PICTURES.parent / "tutorial.md"
    with TemporaryDirectory() as folder, chdir(folder):
        for arguments in commands(page):
            subprocess.run([sys.executable, "-m", "ecogscale", *arguments], check=True)
        exec(blocks(page, 'python title="figure.py"')[0], {})
        shutil.copy("figure.png", PICTURES / "tutorial.png")


def of_the_demo(results):
    accuracy = pd.read_csv(results / "supereeg/accuracy_by_radius.tsv", sep="\t")
    bands, sites = (
        es.open_result(results / name).compute()
        for name in ("networks/bands.zarr", "stimulation/activation.zarr")
    )
    yield "supereeg", es.plot.accuracy_by_distance(accuracy)
    yield (
        "networks",
        es.plot.connectome(es.networks.adjacency(bands, "theta"), es.networks.hubs(bands, "theta")),
    )
    yield "stimulation", es.plot.response(sites, sites["site"].values[0])
    yield "sources", es.plot.source_slices(es.open_result(results / "sources/maps.zarr")["sloreta"])


def main(demo):
    PICTURES.mkdir(exist_ok=True)
    with TemporaryDirectory() as folder:
        drawn = {
            "quality": quality(Path(folder)),
            "activity": next(iter(activity_figures(activity_result(), None).values())),
            "evoked-network": list(pulse_figures(pulses_result(Path(folder))).values())[-1],
            **dict(of_the_demo(demo / "results")),
        }
    for name, own in drawn.items():
        own.figure.savefig(PICTURES / f"{name}.png", dpi=100)
    shutil.copy(demo / "demo.png", PICTURES)
    tutorial()
    with sync_playwright() as playwright:
        page = launch(playwright).new_page(viewport={"width": 1100, "height": 720})
        page.goto((demo / "results/report.html").absolute().as_uri())
        page.screenshot(path=PICTURES / "report.png")
    for path in PICTURES.glob("*.png"):
        Image.open(path).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
