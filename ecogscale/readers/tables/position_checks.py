"""What is said about positions that are doubtful, though they are kept."""

import pandas as pd

from ecogscale.anatomy.brain_mask import MARGIN, outside_brain
from ecogscale.anatomy.spaces import is_like_mni152, is_other_template, same_space
from ecogscale.errors import listing
from ecogscale.schema import COMMON_SPACE, XYZ

_MIDLINE = 5.0  # mm. A contact on the medial wall may be registered this far across.
_SIDES = {"l": -1, "lh": -1, "left": -1, "r": 1, "rh": 1, "right": 1}
_MANY = 0.2  # of the contacts


def position_notes(table: pd.DataFrame, space: str, declared_space: str) -> list[str]:
    notes, count = [], table["x"].notna().sum()
    if space != COMMON_SPACE:
        kind = "the template" if is_other_template(space) else "the native space"
        hint = ", and --space names a standard space that they are in" if space == "Other" else ""
        notes.append(f"positions are in {kind} {space!r}; --affine takes them to MNI152{hint}")
    elif count:
        if is_like_mni152(declared_space):
            notes.append(f"positions in {declared_space} count as MNI152, from which it differs slightly")
        if (outside := outside_brain(table[XYZ].to_numpy(float))).any():
            hint = " (if the table is not in the space assumed, --space names it)" * int(
                outside.sum() > _MANY * count
            )
            notes.append(
                f"contacts lie outside the brain, by more than {MARGIN:g} mm{hint}: {listing(table['name'][outside])}"
            )
    if "hemisphere" in table and (space == COMMON_SPACE or same_space(space, "ACPC")):
        inward = table["x"] * [_SIDES.get(str(side).lower(), 0) for side in table["hemisphere"]]
        if (crossed := inward < -_MIDLINE).any():
            hint = "" if (inward > _MIDLINE).any() else " (the table may be mirrored, as LPS is)"
            notes.append(
                f"contacts lie on the other side than their hemisphere says{hint}: {listing(table['name'][crossed])}"
            )
    return notes
