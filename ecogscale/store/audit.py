"""Checking a whole store, of any kind."""

from functools import partial

import pandas as pd

from ecogscale.errors import InputError, warn
from ecogscale.store import publish
from ecogscale.store.completeness import missing_from_cohort, missing_from_run
from ecogscale.store.damage import Damage
from ecogscale.store.inventory import COHORT, RUN, Part, kind_of_store, parts_of
from ecogscale.store.linked import CHECKSUMS
from ecogscale.store.location import Location, PathLike
from ecogscale.store.recordings import read_session
from ecogscale.store.signal import blocks
from ecogscale.store.verification import Findings
from ecogscale.tasks import compute, task


def verify(path: PathLike) -> pd.DataFrame:
    """Read all of a store, and name each damaged or missing part.

    Nothing is changed. A warning says if parts have no checksums, as in format version 1, so that an altered value in
    them would go unseen.

    Parameters
    ----------
    path : path
        A cohort, model, result, head, analysis's folder, folder of summaries or run's output.

    Returns
    -------
    pandas.DataFrame
        The ``path`` and the ``problem`` of each such part. It is empty if the store is whole.

    Examples
    --------
    >>> cohort = es.simulate.Field().cohort(1, duration=2).save("cohort.zarr")
    >>> es.verify("cohort.zarr").empty
    True
    """
    root = Location.of(path)
    kind = kind_of_store(root)
    found = compute("verifying", [task("verify", partial(examine, part)) for part in parts_of(root, kind)])
    damage = [one for findings in found for one in findings.damage]
    if kind == RUN:
        damage += missing_from_run(root)
    elif kind == COHORT:
        damage += missing_from_cohort(publish.present_place(root))
    if unchecked := sum(bool(findings.unchecked) for findings in found):
        warn(
            f"{unchecked} of the {len(found)} parts of {root} could not be fully checked: they lack checksums, "
            "being of format version 1 or rewritten by another program. "
            f"Add checksums with: ecogscale upgrade {root}"
        )
    problems = {str(one.place): one.cause for one in reversed(damage)}  # the first said of each path
    return pd.DataFrame(sorted(problems.items()), columns=["path", "problem"], dtype="str")


def damage_of_source(place: Location) -> list[Damage]:
    """Of a whole recording that is read in place. Any other group has none."""
    if not (
        place.name.startswith("ses-") and (place / CHECKSUMS).exists() and (session := read_session(place))
    ):
        return []
    try:
        for span in blocks(session.signal):
            session.signal.read(span.start, span.stop)
    except InputError as error:
        return [Damage(place, str(error).removeprefix(f"{place} "))]
    return []


def examine(part: Part, *, thorough: bool = True) -> Findings:
    findings = Findings(thorough)
    try:
        if part.is_unit:
            findings.check_group(part.place)
            if thorough and not findings.damage:
                findings.damage += damage_of_source(part.place)
        else:
            findings.check_document(part.place)
    except OSError as error:  # One part that is too new, or out of reach, must not hide the others.
        findings.damage.append(Damage(part.place, f"it cannot be checked ({error})"))
    return findings
