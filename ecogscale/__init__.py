"""Whole-brain analyses of large intracranial EEG cohorts."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

__all__ = [
    "Analysis",
    "Cohort",
    "Context",
    "EcogscaleError",
    "EcogscaleWarning",
    "LeftOut",
    "Option",
    "Options",
    "Outputs",
    "PatientSummaries",
    "Readiness",
    "activity",
    "anatomy",
    "events_from_mne",
    "evoked_network",
    "export",
    "features",
    "for_netcdf",
    "ingest",
    "make_recording",
    "map_patients",
    "networks",
    "open_result",
    "pipeline",
    "plot",
    "preprocess",
    "quality",
    "rest",
    "running",
    "save_report",
    "save_result",
    "save_table",
    "simulate",
    "sources",
    "stats",
    "stimulation",
    "supereeg",
    "takes",
    "to_mne",
    "to_table",
    "upgrade",
    "verify",
]

if TYPE_CHECKING:
    from ecogscale import (
        activity,
        anatomy,
        evoked_network,
        features,
        networks,
        pipeline,
        plot,
        preprocess,
        quality,
        rest,
        simulate,
        sources,
        stats,
        stimulation,
        supereeg,
    )
    from ecogscale.cluster import running
    from ecogscale.errors import EcogscaleError, EcogscaleWarning, LeftOut
    from ecogscale.exporting.writing import export
    from ecogscale.framework.analysis import Analysis
    from ecogscale.framework.context import Context
    from ecogscale.framework.mapping import map_patients
    from ecogscale.framework.outputs import Outputs
    from ecogscale.framework.patients import PatientSummaries
    from ecogscale.framework.readiness import Readiness
    from ecogscale.netcdf import for_netcdf
    from ecogscale.options.declaration import Option, Options
    from ecogscale.options.signatures import takes
    from ecogscale.readers.arrays import events_from_mne, make_recording
    from ecogscale.readers.export import to_mne
    from ecogscale.readers.ingestion import ingest
    from ecogscale.report.page import save_report
    from ecogscale.store.audit import verify
    from ecogscale.store.cohort import Cohort
    from ecogscale.store.results import open_result, save_result
    from ecogscale.store.tables import save_table
    from ecogscale.store.upgrade import upgrade
    from ecogscale.tables import to_table

_HOMES = {
    "Analysis": "framework.analysis",
    "Cohort": "store.cohort",
    "Context": "framework.context",
    "EcogscaleError": "errors",
    "EcogscaleWarning": "errors",
    "LeftOut": "errors",
    "Option": "options.declaration",
    "Options": "options.declaration",
    "Outputs": "framework.outputs",
    "PatientSummaries": "framework.patients",
    "Readiness": "framework.readiness",
    "events_from_mne": "readers.arrays",
    "export": "exporting.writing",
    "for_netcdf": "netcdf",
    "ingest": "readers.ingestion",
    "make_recording": "readers.arrays",
    "map_patients": "framework.mapping",
    "open_result": "store.results",
    "running": "cluster",
    "save_report": "report.page",
    "save_result": "store.results",
    "save_table": "store.tables",
    "takes": "options.signatures",
    "to_mne": "readers.export",
    "to_table": "tables",
    "upgrade": "store.upgrade",
    "verify": "store.audit",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that ``import ecogscale`` and ``--help`` load no scientific library."""
    if name in _HOMES:
        return getattr(import_module(f"ecogscale.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"ecogscale.{name}")
    raise AttributeError(f"module 'ecogscale' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
