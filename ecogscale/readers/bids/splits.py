"""A FIF that is split over several files is one recording, which is read through its first part."""

from ecogscale.readers.bids.names import BidsFile
from ecogscale.readers.registry import member_files
from ecogscale.tasks import Failure, guarded


def without_later_parts(files: list[BidsFile]) -> list[BidsFile]:
    """Leave out each file that an earlier one names as its continuation, and the parts after a broken one."""
    kept, continued, broken = [], set(), []
    for file in sorted(files, key=lambda file: file.entities.get("split", "").zfill(9)):
        if file.ending == "ieeg.fif":
            recording = {key: value for key, value in file.entities.items() if key != "split"}
            if file.path.resolve() in continued or recording in broken:
                continue
            members = guarded(member_files, file.path)
            if isinstance(members, Failure):
                broken.append(recording)
            else:
                continued |= {path.resolve() for path in members[1:]}
        kept.append(file)
    return [file for file in files if file in kept]
