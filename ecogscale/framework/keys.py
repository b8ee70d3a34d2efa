"""The key under which a patient's summary is kept."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from ecogscale.framework.dependencies import READS_TRAITS, dependency_key
from ecogscale.options.declaration import Options, Stage, declared, values_of
from ecogscale.options.keys import by_content, counts, each_by_content
from ecogscale.store.cohort import Cohort
from ecogscale.store.session import Session
from ecogscale.store.summaries import digest, identity

if TYPE_CHECKING:
    from ecogscale.framework.analysis import Analysis

_Options = TypeVar("_Options", bound=Options)


def summary_key(settings: object, sessions: Sequence[Session], *, with_events: bool = True) -> str:
    """`settings` are plain values, as `by_content` gives."""
    # As text, because the order of a mapping, such as one of bands, is the order of a summary.
    return digest(json.dumps(settings), identity(sessions, with_events=with_events))


def traits_key(code: Sequence[str], sessions: Sequence[Session]) -> list[str]:
    """Traits count only for a user's code that reads them."""
    return [digest([s.traits for s in sessions])] if any(key.endswith(READS_TRAITS) for key in code) else []


def option_settings(options: Options) -> Callable[[Cohort, Mapping[str, object]], dict[str, object]]:
    """A function from a patient, and values that replace options for them, to the settings of their summary.

    The files that options name are digested once, and only if it is called.
    """
    known = declared(type(options))

    @cache
    def content(name: str) -> object:
        return by_content(getattr(options, name), known[name].files)

    def settings(patient: Cohort, replaced: Mapping[str, object]) -> dict[str, object]:
        names = [
            name
            for name, value in values_of(options, "context", "summary")
            if known[name].concerns(patient) and counts(type(options), name, value)
        ]
        own = {name: None if name in replaced else content(name) for name in names}
        return own | each_by_content(type(options), replaced)

    return settings


def code_key(analysis: "Analysis[_Options]", options: _Options, *, of_summaries: bool) -> list[str]:
    """What a plug-in's results rest on, or its summaries alone, whatever its version says. Ours have none."""
    known = declared(type(options))
    stages: tuple[Stage, ...] = ("context", "summary") if of_summaries else ()
    objects = [
        value for name, value in values_of(options, *stages) if callable(value) or not known[name].is_plain
    ]
    hooks = (analysis.summarise, analysis.context, analysis.prepare) if of_summaries else vars(analysis)
    key = dependency_key(analysis.name, hooks, type(options), objects, only_users=True)
    return [key] if key else []
