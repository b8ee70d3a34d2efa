"""Removing from a run's folder what its configuration no longer uses."""

from ecogscale.pipeline.config import load_config
from ecogscale.pipeline.layout import Layout
from ecogscale.store import publish
from ecogscale.store.location import Location, PathLike
from ecogscale.store.lock import lease


def prune(config: PathLike, *, dry_run: bool = False) -> list[str]:
    """Delete the summaries and preprocessing of other parameters, analyses no longer asked for, and drafts.

    Returns their paths. Everything that the present results rest on is kept, and so are the logs.
    """
    settings = load_config(config)
    layout = Layout(Location.of(settings.output))
    publish.open_group(layout.root, "run folder")
    with lease(layout.root):
        results = dict(layout.results())
        kept = [attrs for name, attrs in results.items() if name in settings.analyses]
        asked = [
            settings.preprocessing(own)
            for own in [s.preprocess for s in settings.analyses.values()] or [True]
        ]
        used = {layout.preprocessed(options) for options in asked if options is not None}
        used |= {layout.root / attrs["cohort"] for attrs in kept if attrs["cohort"]}
        report = (layout.root / "runs" / "report.json").read_json() or {}
        used |= {layout.summaries / path for attrs in (*kept, report) for path in attrs.get("summaries", ())}
        shelves = [layout.summaries / name for name in publish.published_names(layout.summaries)]
        groups = [layout.root / name for name in results if name not in settings.analyses]
        groups += [place for place in layout.all_preprocessed() if place not in used]
        groups += [
            shelf / name
            for shelf in shelves
            for name in publish.published_names(shelf)
            if shelf / name not in used
        ]
        cohorts = [layout.cohort, *(place for place in layout.all_preprocessed() if place in used)]
        folders = [
            layout.root,
            *shelves,
            *(cohort / name for cohort in cohorts for name in publish.published_names(cohort)),
        ]
        drafts = [
            folder / name for folder in folders for name in folder.children() if name.endswith(".partial")
        ]
        if not dry_run:
            for group in groups:
                publish.withdraw(group)
            for draft in drafts:
                draft.remove()
    return [str(place) for place in (*groups, *drafts)]
