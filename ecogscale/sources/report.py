"""Source modelling's pictures in the report."""

import xarray as xr

import ecogscale as es
from ecogscale.drawing.wording import WIDE
from ecogscale.sources import figures
from ecogscale.sources.courses import region_courses
from ecogscale.sources.export import to_grid
from ecogscale.sources.options import Options
from ecogscale.sources.peaks import LOCATING, after_baseline, peak_of, seen
from ecogscale.sources.wording import MAPS


def draw(out: es.Outputs[Options], result: xr.Dataset) -> None:
    result = result.drop_vars([f"patient_{name}" for name in LOCATING], errors="ignore").compute()
    shown = {text: [name for name in names if name in result] for names, text in MAPS.items()}
    for text, names in shown.items():
        if names:
            _draw(out, result, names[0], text)
    for text, names in shown.items():
        if len(names) > 1:
            caption = f"{text} in the paper's map, {names[1]}, for comparison."
            out.picture(caption, figures.source_slices, result[names[1]], size=WIDE)
    if "sloreta" in result:
        courses = region_courses(result)
        for (name, _), text in MAPS.items():
            if name in courses:
                caption = (
                    f"{text} in regions, with dots where one of their sources is significant. Neighbouring regions "
                    "share a response, so read these for time and not for place."
                )
                out.picture(caption, figures.source_courses, courses, name)
    out.picture("Sources far from every contact are hardly seen.", figures.sensitivity, result)


def _draw(out: es.Outputs[Options], result: xr.Dataset, name: str, text: str) -> None:
    """A map at the time of its peak, and for gamma also at that of its decrease, if that is significant."""
    after = after_baseline(result)
    for change in ("increase", "decrease") if name == "gamma_sloreta" else ("increase",):
        peak = peak_of(seen(after[name]), change)
        if peak is None:
            continue
        values, title = seen(result[name]).sel(time=peak["time"].item()), text
        if change == "decrease":
            if not (after["gamma_significant"] & (seen(after[name]) < 0)).any():
                continue
            values, title = values.clip(max=0, keep_attrs=True), "The decrease of gamma"
        out.picture(f"{title} on the cortex.", figures.source_surface, values, size=(10, 2.4), into="figure")
        out.picture(f"{title}, through its peak.", figures.source_slices, values, size=WIDE)
        out.brain(f"{title} at {values['time'].item():.3g} s", to_grid(values))
