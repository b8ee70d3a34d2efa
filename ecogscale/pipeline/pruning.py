"""Removing from a run's folder what its configuration no longer uses."""

from ecogscale.errors import EcogscaleError, warn
from ecogscale.pipeline.config import Config, load_config
from ecogscale.pipeline.intake import Intake
from ecogscale.pipeline.layout import Layout, read_record
from ecogscale.pipeline.withdrawal import is_derived, leftovers, remove_result
from ecogscale.store import guard, publish
from ecogscale.store.location import Location, PathLike
from ecogscale.store.lock import lease
from ecogscale.store.recordings import Label, recording_places, remove_sessions, session_place, survey


def prune(config: PathLike, *, dry_run: bool = False) -> list[str]:
    """Delete what a study no longer uses.

    That is the summaries and preprocessing of other parameters, analyses no longer asked for, drafts, and the
    ingested copies of recordings that the last run found gone from the source and that are gone still.
    Everything that the present results rest on is kept, and so are the logs.

    Parameters
    ----------
    config : path
        The study's configuration file.
    dry_run : bool
        Only say what would be done.

    Returns
    -------
    list of str
        The paths that were deleted, or would be.
    """
    settings = load_config(config)
    layout = Layout(Location.of(settings.keys.output))
    publish.open_group(layout.root, "run folder")
    layout.check(settings)
    with lease(layout.root):
        results = [name for name, _ in layout.results() if name not in settings.asked]
        groups, drafts, recordings = (
            _unused(settings, layout),
            list(leftovers(layout)),
            _departed(settings, layout),
        )
        if not dry_run:
            for draft in drafts:
                draft.remove()
            for name in results:
                remove_result(layout, name)
            for group in groups:
                publish.withdraw(group)
            for label in recordings:
                remove_sessions(layout.cohort, *label)
    copies = [session_place(layout.cohort, *label) for label in recordings]
    return [str(place) for place in (*(layout.root / name for name in results), *groups, *copies, *drafts)]


def _unused(settings: Config, layout: Layout) -> list[Location]:
    kept = [attrs for name, attrs in layout.results() if name in settings.asked]
    asked = [
        settings.keys.preprocessing(own)
        for own in [s.input.preprocess for s in settings.analyses.values()] or [True]
    ]
    used = {layout.preprocessed(options) for options in asked if options is not None}
    used |= {layout.root / attrs["cohort"] for attrs in kept if attrs["cohort"]}
    for attrs in (*kept, read_record(layout.last_state)):
        used |= {layout.summaries / path for path in attrs.get("summaries", ())}
    cohorts = [
        place
        for place in layout.all_preprocessed()
        if all(map(is_derived, recording_places(place).values())) and not guard.strays(place)
    ]
    return [place for place in (*cohorts, *filter(is_derived, layout.all_summaries())) if place not in used]


def _departed(settings: Config, layout: Layout) -> list[Label]:
    """A copy goes only once a run has said that it would, so that a source that is away tonight costs nothing."""
    announced = {tuple(label) for label in read_record(layout.last_state).get("departed", ())}
    if not announced:
        return []
    try:
        return [
            label for label in Intake(settings, layout).departed(survey(layout.cohort)) if label in announced
        ]
    except (EcogscaleError, OSError) as error:
        warn(f"No ingested recording is pruned, because a source cannot be read: {error}")
        return []
