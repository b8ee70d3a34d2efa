"""Gathering a cohort and its results into the page."""

import os
from collections.abc import Sequence
from importlib.metadata import version

import jinja2

from ecogscale.drawing.section import Section
from ecogscale.errors import InputError, listing
from ecogscale.report import methods, quality
from ecogscale.report.packing import packed_views
from ecogscale.report.study import Study, described, kind_at
from ecogscale.store import guard
from ecogscale.store.cohort import Cohort, pathless_for, survey_of
from ecogscale.store.location import Location, PathLike
from ecogscale.store.summaries import Summaries, digest, identity

_REPORT = guard.FileKind("an ecogscale report", lambda head: b"<title>ecogscale report</title>" in head)


def save_report(
    source: PathLike,
    path: PathLike = "report.html",
    *,
    results: Sequence[PathLike] = (),
    overwrite: bool = False,
) -> None:
    """Write a report as one HTML page that needs nothing else.

    Parameters
    ----------
    source : path
        A run's output folder, or a cohort.
    path : path
        The file to write, which ends in ``.html``.
    results : list of path
        A model, and the folders that analyses wrote from that cohort. Several may be of one analysis.
    overwrite : bool
        Replace what is there, if it is of the same kind.

    Examples
    --------
    >>> cohort = es.simulate.Field().cohort(1, duration=2).save("cohort.zarr")
    >>> es.save_report("cohort.zarr", "report.html")
    """
    target = Location.of(path)
    if not target.name.endswith((".html", ".htm")):
        raise InputError(f"A report is one HTML file, so {path} must end in .html.")
    others = [results] if isinstance(results, str | os.PathLike) else results
    guard.check_file(target, _REPORT, overwrite)
    place = Location.of(source)
    study = Study.of_run(place) if kind_at(place) == "run folder" else Study(place)
    study.add(others)
    target.write(render(study).encode())


def report_key(cohort: Location) -> str:
    sessions = survey_of(Cohort(cohort)).sessions
    return digest(version("ecogscale"), quality.VERSION, identity(sessions))


def render(study: Study, summaries: Summaries | None = None) -> str:
    problems = dict(study.problems)

    def read(place: Location) -> quality.Patients:
        found = survey_of(Cohort.open(str(place)))
        for (patient, _), why in found.damaged.items():
            if patient not in study.exclude:
                problems.setdefault(f"patient {patient}", why)
        kept = {
            patient: [session for session in sessions if list(session.label) not in study.departed]
            for patient, sessions in found.patients.items()
            if patient not in study.exclude
        }
        return {patient: sessions for patient, sessions in kept.items() if sessions}

    patients = read(study.cohort)
    cleaned = {place: read(place) for place in dict.fromkeys(study.inputs.values())}
    if not patients:
        raise InputError(f"{study.cohort} has no patient to report on. Ingest some first.")
    results = {name: folder.attrs for name, folder in study.folders.items()}
    references: set[str] = set()
    sections, paragraphs = [], []
    for name, attrs in results.items():
        read_by_it = cleaned[study.inputs[name]] if name in study.inputs else patients
        sessions = [session for patient in attrs["patients"] for session in read_by_it.get(patient, ())]
        sessions = [session for session in sessions if session.task in (attrs.get("tasks") or [session.task])]
        section = Section(name)
        out = described(name, study.folders[name], Cohort(sessions), section)
        if len(patients) > 1:
            section.lines.insert(
                0, f"This rests on {len(attrs['patients'])} of the {len(patients)} patients."
            )
        if attrs["left_out"]:
            section.attention.append(
                f"Left out, as explained under Patients: {listing(attrs['left_out'], 30)}."
            )
        sections.append(section)
        preprocessing = methods.preprocessing(sessions) if sessions else ""
        paragraphs.append((section.title, f"{preprocessing} {out.methods}".strip()))
        references.update(out.references)
    sections.append(quality.coverage(patients))
    if len(planted := study.planted_and_found()):
        sections.append(
            Section("Planted and found", attention=["The cohort is simulated, so the truth is known."])
        )
        sections[-1].table("What was planted, and what was found", planted)
    pathless = pathless_for(Cohort([session for own in patients.values() for session in own]))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ecogscale.report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("page.html").render(
        sections=sections,
        problems={what: pathless(why) for what, why in problems.items()},
        outdated=study.outdated,
        changes=study.changes,
        stage=quality.stage_of(patients),
        patients=quality.quality(patients, list(cleaned.values()), results, summaries, pathless),
        paragraphs=paragraphs,
        references=sorted(references),
        versions=sorted(
            {a.get("libraries", {}).get("ecogscale", version("ecogscale")) for a in results.values()}
        ),
        views=packed_views(sections),
        version=version("ecogscale"),
    )
