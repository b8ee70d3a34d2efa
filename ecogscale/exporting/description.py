"""The files that make an export a BIDS derivative, and that say how its results were made."""

from datetime import UTC, datetime
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import jinja2

from ecogscale.exporting.labels import LabelsOnly
from ecogscale.exporting.members import for_readers, write_json, write_text
from ecogscale.exporting.origin import Origin
from ecogscale.schema import Attrs
from ecogscale.store.documents import MARKER

_BIDS_VERSION = "1.10.0"


def describe(origin: Origin, labels: LabelsOnly, target: Path) -> None:
    results = {name: for_readers(folder.attrs, labels) for name, folder in origin.folders.items()}
    made = {name: _environment(origin.run_of(name), results[name]) for name in results}
    for name, attrs in results.items():
        record = {"run": origin.run_of(name).get("run"), "result": attrs, "environment": made[name]}
        write_json(target / "code" / "analyses" / f"{name}.json", record)
    latest = origin.runs[0] if origin.runs else {}
    write_json(target / "code" / "environment.json", _environment(latest, next(iter(results.values()))))
    if "configuration" in latest:
        # The cluster changes no number, and its table names hosts, accounts and shell commands.
        given = {key: value for key, value in latest["configuration"].items() if key != "cluster"}
        write_json(target / "code" / "configuration.json", labels.record(given))
    else:
        origin.left_out["configuration"] = "no run recorded it; the options are in code/analyses"
    generators = [
        {"Name": "ecogscale", "Version": own["packages"].get("ecogscale", "n/a"), "Description": name}
        for name, own in made.items()
    ]
    write_json(
        target / "dataset_description.json",
        {
            "Name": f"ecogscale results: {', '.join(results)}",
            "BIDSVersion": _BIDS_VERSION,
            "DatasetType": "derivative",
            "GeneratedBy": generators,
        },
    )
    # BIDS has no names for results over a group of patients.
    write_text(target / ".bidsignore", "".join(f"/{name}\n" for name in (*results, "report.html", MARKER)))
    template = (files("ecogscale.exporting") / "README.jinja").read_text(encoding="utf-8")
    readme = jinja2.Template(template, trim_blocks=True, undefined=jinja2.StrictUndefined).render(
        version=version("ecogscale"),
        today=f"{datetime.now(UTC):%Y-%m-%d}",
        results=results,
        left_out=origin.left_out,
        problems=labels.record(origin.problems),
    )
    write_text(target / "README", readme)


def _environment(run: Attrs, result: Attrs) -> Attrs:
    """Where no run recorded the whole of it, a result still knows its main libraries."""
    return run.get("environment") or {"packages": result.get("libraries", {})}
