"""An export as a whole: where it may lie, and that it appears complete or not at all."""

from pathlib import Path

from ecogscale.errors import ExistsError, InputError, listing, warn
from ecogscale.exporting.description import describe
from ecogscale.exporting.labels import LabelsOnly, paths_among
from ecogscale.exporting.members import Copier, write_text
from ecogscale.exporting.origin import EXPORT, Origin, opened
from ecogscale.pipeline.layout import whole_group
from ecogscale.store import guard, publish
from ecogscale.store.contents import KIND_SUFFIX, analysis_of, contents_of, member_checksum
from ecogscale.store.folders import writing
from ecogscale.store.location import Location, PathLike


def export(source: PathLike, path: PathLike, *, overwrite: bool = False) -> list[str]:
    """Write a copy of results that no run touches, as a BIDS derivative that opens without ecogscale.

    It holds tables with sidecars, NetCDF, NIfTI, figures, the report, the configuration and the environment, and no
    path. Outdated results are left out, with a warning. Withdrawing a patient does not reach an export.

    Parameters
    ----------
    source : path
        A study's configuration file, a run's output folder, or an analysis's folder. A folder may be an fsspec URL.
    path : path
        The local folder to write.
    overwrite : bool
        Replace what is there, if it is an export that nobody has changed.

    Returns
    -------
    list of str
        The analyses that were exported.
    """
    target = Location.of(path)
    if not target.is_local:
        raise InputError(
            f"An export is written to a local folder, and {target} is none. Copy it there afterwards."
        )
    with opened(source) as origin:
        inputs = _inputs(origin, target)
        guard.check_apart(target, inputs)
        _check_place(target, overwrite)
        with writing(target, EXPORT.removesuffix(KIND_SUFFIX), overwrite=overwrite, inputs=inputs) as draft:
            _fill(Path(draft.place.url), origin)
            origin.check_unchanged()
    for what, why in origin.left_out.items():
        warn(f"The export leaves out {what}: {why}.")
    return list(origin.folders)


def _named(origin: Origin) -> list[object]:
    latest = [run.get("configuration", {}) | {"cluster": None} for run in origin.runs[:1]]
    return [*latest, *(folder.attrs for folder in origin.folders.values())]


def _inputs(origin: Origin, target: Location) -> list[Location]:
    """A BIDS data set may hold an export under its ``derivatives``."""
    named = [Location.of(path) for path in set(paths_among(_named(origin)))]
    local = [place for place in named if place.is_local]
    roots = [origin.root] if origin.root.is_local else []
    return [*roots, *(place for place in local if not guard.lies_inside(target, place / "derivatives"))]


def _check_place(target: Location, overwrite: bool) -> None:
    for folder in Path(target.url).parents:
        if kind := publish.kind_of(whole_group(Location(str(folder))) or {}):
            raise ExistsError(f"{target} lies inside the {kind} {folder}. Choose a path outside it.")
    found = publish.find(target)
    if overwrite and found and publish.kind_of(found[1]) == EXPORT:
        members = {found[0] / name: checksum for name, checksum in contents_of(*found).items()}
        if changed := [own.name for own in members if own.exists() and member_checksum(own) != members[own]]:
            raise ExistsError(
                f"{target} has been changed since it was exported ({listing(changed)}), so it is not replaced. "
                "Choose another path, or delete it yourself."
            )


def _fill(draft: Path, origin: Origin) -> None:
    earlier = [run.get("configuration", {}) | {"cluster": None} for run in origin.runs]
    patients = {
        patient
        for folder in origin.folders.values()
        for patient in (*folder.attrs.get("patients", ()), *folder.attrs.get("left_out", ()))
    }
    labels = LabelsOnly({origin.root.url, *paths_among([_named(origin), earlier])}, patients)
    for name, folder in origin.folders.items():
        copier = Copier(name, labels)
        members = contents_of(*publish.open_group(folder.place, analysis_of(name) + KIND_SUFFIX))
        copier.copy(folder.place, members, draft / name)
        origin.left_out |= copier.left_out
    if origin.report:
        write_text(draft / "report.html", labels.page(origin.report.decode()))
    describe(origin, labels, draft)
