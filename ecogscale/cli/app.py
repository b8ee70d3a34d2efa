"""The Typer application. Only the command that is asked for is imported, so that the list of them is instant."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer
from typer.core import TyperCommand, TyperGroup

from ecogscale import __version__, catalogue
from ecogscale.errors import warn

if TYPE_CHECKING:
    from typer._click import Context, HelpFormatter

_ANALYSES = "Analyses"
_WIDEST_HELP = 110
# Under each heading, where in this package each command is, and what it is for.
_COMMANDS = {
    "Recordings": {
        "ingest": ("ingest:ingest", "Read recordings into a cohort. Only what is new or changed is read."),
        "info": ("cohorts:info", "List a cohort's recordings."),
        "remove": ("cohorts:remove", "Delete a patient from a cohort."),
        "preprocess": ("preprocess:preprocess", "Notch, resample, screen and re-reference a cohort."),
        "refine-contacts": (
            "sources:refine_contacts",
            "Fit each straight shaft to its contacts in an image.",
        ),
    },
    _ANALYSES: {},
    "SuperEEG, step by step": {
        "fit": ("supereeg:fit", "Build a SuperEEG model from a cohort."),
        "crossval": ("supereeg:crossval", "Measure how well held-out electrodes are reconstructed."),
        "reconstruct": ("supereeg:reconstruct", "Estimate a patient's activity throughout the grey matter."),
        "maps": ("supereeg:maps", "Map a model's sampling density, information and networks, as NIfTI."),
    },
    "Planning (research tools, not medical devices)": {
        "plan": ("supereeg:plan", "Choose the electrodes that would tell most."),
        "rank-sites": ("stimulation:rank_sites", "Rank stimulation sites by their predicted effect."),
    },
    "Studies": {
        "init": ("pipeline:init", "Write a commented configuration file to start from."),
        "run": ("pipeline:run", "Bring every result of a configuration up to date."),
        "prune": ("pipeline:prune", "Remove from a run's folder what is no longer used."),
        "report": ("report:report", "Write one HTML page of coverage, quality, results and methods."),
        "export": ("export:export", "Copy results as a BIDS derivative that no run touches."),
        "demo": ("demo:demo", "Simulate a cohort, run all four analyses on it, and write their report."),
    },
    "Stores": {
        "verify": ("stores:verify", "Name each damaged or missing part of a store."),
        "upgrade": ("stores:upgrade", "Bring a store to the present format, which has checksums."),
    },
}


class _Command(NamedTuple):
    name: str
    heading: str
    summary: str
    load: Callable[[], Callable[..., None]]


def _own_command(place: str) -> Callable[..., None]:
    from ecogscale.cli.flags import with_flags

    return with_flags(resolve_name(f"ecogscale.cli.{place}"))


def _analysis_command(name: str, listed: catalogue.Listed) -> Callable[..., None]:
    from ecogscale.cli.analyses import command_of

    return command_of(catalogue.load(name, listed))


def _commands() -> Iterator[_Command]:
    for heading, commands in _COMMANDS.items():
        for name, (place, summary) in commands.items():
            yield _Command(name, heading, summary, partial(_own_command, place))
        for name, listed in catalogue.installed().items() if heading == _ANALYSES else ():
            if any(name in own for own in _COMMANDS.values()):
                warn(f"The installed analysis {name!r} has no command: ecogscale has one of that name.")
            else:
                yield _Command(name, heading, listed.summary, partial(_analysis_command, name, listed))


def _write_sections(formatter: "HelpFormatter", rows: Iterable[tuple[str, tuple[str, str]]]) -> None:
    """Typer groups help only through Rich, which takes longer to import than all the rest."""
    sections: dict[str, list[tuple[str, str]]] = {}
    for heading, row in rows:
        sections.setdefault(heading, []).append(row)
    for heading, own in sections.items():
        with formatter.section(heading):
            formatter.write_dl(own)


class _GroupedCommands(TyperGroup):
    def format_commands(self, ctx: "Context", formatter: "HelpFormatter") -> None:
        commands = [command for command in self.commands.values() if isinstance(command, TyperCommand)]
        rows = ((c.rich_help_panel or "", (c.name or "", c.short_help or "")) for c in commands)
        _write_sections(formatter, rows)


class _GroupedOptions(TyperCommand):
    def format_options(self, ctx: "Context", formatter: "HelpFormatter") -> None:
        rows = []
        for parameter in self.get_params(ctx):
            plain = "Arguments" if parameter.param_type_name == "argument" else "Options"
            if row := parameter.get_help_record(ctx):
                rows.append((getattr(parameter, "rich_help_panel", None) or plain, row))
        _write_sections(formatter, rows)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ecogscale {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Whole-brain analyses of large intracranial EEG cohorts."""


def _not_asked_for() -> None:
    pass


def load_app(only: str | None = None) -> typer.Typer:
    """The application with every command, or with `only` one and the names of the others."""
    app = typer.Typer(
        cls=_GroupedCommands,
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"max_content_width": _WIDEST_HELP},
    )
    for command in _commands():
        function = command.load() if only in (None, command.name) else _not_asked_for
        app.command(
            command.name,
            cls=_GroupedOptions,
            help=function.__doc__ or command.summary,
            short_help=command.summary,
            rich_help_panel=command.heading,
        )(function)
    return app
