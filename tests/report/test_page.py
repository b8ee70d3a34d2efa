import html
import io
import re
import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import ecogscale as es
from ecogscale.cli import main
from ecogscale.report.page import Study, render
from ecogscale.store.cohort import sessions_of
from ecogscale.store.location import Location
from ecogscale.supereeg.validation import by_radius
from tests.builders import cohort_of, noise, positions
from tests.report.browser import launch

pytestmark = pytest.mark.slow

MARKUP = '</script><img src="x" onerror="alert(1)">$\\x{{7*7}}$'
PATIENCE_SECONDS = 60


@pytest.fixture
def browse():
    """Opens a page; afterwards, there must have been no error, dialog or request for anything else."""
    with sync_playwright() as playwright:
        page, faults = launch(playwright).new_page(), []
        page.on("pageerror", lambda fault: faults.append(str(fault)))
        page.on("console", lambda said: said.type == "error" and faults.append(said.text))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on(
            "request", lambda r: r.is_navigation_request() or r.url[:5] == "data:" or faults.append(r.url)
        )

        def open_(path):
            page.goto(path.as_uri())
            return page

        yield open_
        assert faults == []


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    shutil.copy(
        Path(__file__).parents[1] / "release/demo-1.toml", folder / "study.toml"
    )  # the first release's
    with pytest.raises(SystemExit, match="0"):
        main(["demo", "--out", str(folder), "--overwrite"])
    return folder


def test_the_demo_finds_what_it_planted(demo):
    found = " ".join(Study.of_run(Location.of(demo / "results")).planted_and_found()["found"])
    assert float(re.search(r"agree with them at r = (\S+)", found)[1]) > 0.6
    assert "3 of those edges, and 3 of those regions as hubs 0 other findings" in found
    theta, gamma = map(float, re.findall(r"mean z = (\S+),", found))
    assert theta > 3 > 1 > abs(gamma)
    tests = pd.read_csv(demo / "results/stimulation/against_zero.tsv", sep="\t").query("p_fwe <= 0.05")
    assert tests[["band", "network"]].values.tolist() == [["theta", "coherence"]]
    assert float(re.search(r"(\S+) mm from it, at 120 ms", found)[1]) < 10
    assert (demo / "activity.nii.gz").exists()
    assert (demo / "demo.png").exists()


def test_a_report_is_not_redone_and_its_spectra_are_not_pruned(demo):
    assert es.pipeline.run(demo / "study.toml")["steps"] == []
    assert es.pipeline.prune(demo / "study.toml") == []


def test_the_demos_reconstruction_is_as_hard_as_real_ones(demo):
    near, _, far, _ = by_radius(pd.read_csv(demo / "results/supereeg/accuracy_by_radius.tsv", sep="\t"))[
        "across"
    ]
    assert 0.30 < near < 0.61  # as in the two real data sets
    assert 0.07 < far < 0.47


@pytest.mark.parametrize(("width", "height"), [(1280, 720), (390, 844)], ids=["laptop", "phone"])
def test_the_first_screen_has_the_answers(demo, browse, width, height):
    page = browse(demo / "results/report.html")
    page.set_viewport_size({"width": width, "height": height})
    for text in (
        "With no electrode within 15 mm",
        "theta (4–8 Hz) synchrony is greater in",
        "Holm's correction",
        "and 120 ms",
    ):
        expect(page.locator("#answer dd", has_text=text)).to_be_in_viewport()
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_long_tables_are_folded_and_can_be_sorted_and_downloaded(demo, browse):
    page = browse(demo / "results/report.html")
    assert page.evaluate("document.documentElement.scrollHeight") < 12_000
    table = page.locator("details.table", has_text="Accuracy at each electrode")
    expect(table.locator("table")).to_be_hidden()
    table.locator("summary").click()
    for falling in (False, True):
        table.get_by_role("button", name="across").click()
        values = [float(text) for text in table.locator("td:nth-child(6)").all_inner_texts()]
        assert values == sorted(values, reverse=falling)
        assert len(set(values)) > 100
    with page.expect_download() as download:
        table.get_by_role("link").click()
    written = pd.read_csv(demo / "results/supereeg/accuracy.tsv", sep="\t")
    pd.testing.assert_frame_equal(pd.read_csv(download.value.path(), sep="\t"), written)


def shown_brain(section):
    """The frame of a section's viewer, once it has drawn."""
    section.locator(".stage").scroll_into_view_if_needed()
    frame = section.frame_locator("iframe")
    expect(frame.locator("canvas").first).to_be_visible(timeout=1000 * PATIENCE_SECONDS)
    return frame


def soon(condition):
    """Whether something comes true. Until Chromium has painted again, it shows, and sends clicks to, what was there."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        if condition():
            return True
    return False


def test_every_analysis_has_pictures_a_brain_and_its_methods(demo, browse):
    page = browse(demo / "results/report.html")
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 500)")
    assert "Not drawn" not in page.inner_text("main")
    assert "Accuracy against distance" in page.inner_text("main")
    for title in ("Cohort", "SuperEEG", "Networks", "Stimulation", "Sources"):
        section = page.locator("section", has=page.get_by_role("heading", name=title, exact=True))
        assert section.locator("img").count() >= 2
        assert (
            section.locator("img").first.bounding_box()["y"]
            < section.locator(".table").first.bounding_box()["y"]
        )
        shown_brain(section)
    for used in ("at 125 Hz", "8 frequencies (4–70 Hz)", "from -0.2 to 0.6 s", "10.1093/cercor/bhaa115"):
        assert used in page.inner_text("#methods")


def test_a_brain_has_colours_and_follows_a_click(demo, browse):
    page = browse(demo / "results/report.html")
    section = page.locator("section", has=page.get_by_role("heading", name="Sources", exact=True))
    canvas, stage = shown_brain(section).locator("canvas").first, section.locator(".stage")

    def has_colours():
        pixels = np.asarray(Image.open(io.BytesIO(stage.screenshot())).convert("RGB"))
        return np.ptp(pixels, axis=2).max() > 100

    def slices():
        return canvas.evaluate("canvas => canvas.toDataURL()")

    def moves():
        stage.click(position={"x": 60, "y": 90})
        return slices() != before

    assert soon(has_colours)
    before = slices()
    assert soon(moves)


def test_labels_stay_text_and_losses_are_listed(tmp_path, browse, cli):
    signal = noise()
    signal[3] = 0
    own = es.make_recording(signal, sfreq=250, channels=[MARKUP, "B", "C", "<i>flat</i>"], xyz=positions())
    es.Cohort.create(tmp_path / "cohort").add(own, patient="<b>1&", task=MARKUP)
    cli("fit", tmp_path / "cohort", tmp_path / "model", "--estimator", "paper", "--width", 35)
    cli("report", tmp_path / "cohort", tmp_path / "model", "--out", tmp_path / "page.html")
    page = browse(tmp_path / "page.html")
    assert MARKUP in page.inner_text("#section-2")
    assert "radius (mm)" in page.inner_text("main")
    assert "λ = 35 mm²" in page.inner_text("#methods")
    page.click("#unfold")
    assert page.inner_text(".patient b") == "<b>1&"
    assert "flat: <i>flat</i>" in page.inner_text(".patient")
    brain = shown_brain(page.locator("#section-2"))
    assert html.unescape(
        brain.locator("body").evaluate("() => connectomeInfo.connectome.marker_labels[0]")
    ).endswith(MARKUP)


def test_three_hundred_patients_make_a_small_page_that_can_be_searched(tmp_path, browse, monkeypatch):
    [one] = sessions_of(es.simulate.Field().cohort(1, duration=2, sfreq=250).save(tmp_path / "cohort"))
    many = es.Cohort([replace(one, patient=f"P{number:03d}") for number in range(300)])
    monkeypatch.setattr(es.Cohort, "open", lambda path: many)
    (tmp_path / "page.html").write_text(render(Study(Location.of(tmp_path / "cohort"))))
    assert (tmp_path / "page.html").stat().st_size < 4e6
    page = browse(tmp_path / "page.html")
    expect(page.locator(".patient:visible")).to_have_count(300)
    page.fill("#filter", "p123")
    expect(page.locator(".patient:visible")).to_have_count(1)


def test_what_cannot_be_reported_is_refused_and_nothing_is_replaced(tmp_path, cli):
    cohort_of(tmp_path / "empty")
    (tmp_path / "old.html").write_text("mine")
    for arguments, message in [
        (("--out", tmp_path / "old.html"), "--overwrite"),
        (("--out", tmp_path / "page.pdf"), "must end in .html"),
        (("--out", tmp_path / "new.html"), "no patient"),
        ((tmp_path / "empty", "--out", tmp_path / "new.html"), "Give a model"),
    ]:
        assert message in cli("report", tmp_path / "empty", *arguments, status=1).err
    assert (tmp_path / "old.html").read_text() == "mine"


def test_cohorts_and_models_show_as_escaped_tables():
    cohort = es.simulate.Field().cohort({"<b>": positions()}, duration=2)
    for shown in (cohort, es.supereeg.fit(cohort, estimator="paper")):
        assert "<td>&lt;b&gt;</td>" in shown._repr_html_()
