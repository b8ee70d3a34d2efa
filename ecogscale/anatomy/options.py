"""The options that assign channels to regions."""

from typing import Annotated

from pydantic import BeforeValidator

from ecogscale.anatomy.atlas import RADIUS, Atlas
from ecogscale.anatomy.marks import has_epileptic
from ecogscale.anatomy.regions import Regions, as_regions, choose_atlas
from ecogscale.errors import InputError
from ecogscale.options.declaration import Option, Options
from ecogscale.options.kinds import File, NonNegative, Several


class RegionOptions(Options):
    """How channels get their regions, as a table within an analysis's options."""

    heading = "Regions"

    columns: Annotated[Several[str] | None, Option(flag="--regions")] = None
    """The electrode table's column of regions. Of several, the first with a value counts."""
    atlas: File | None = None
    """A volume of labels from which to take the regions instead, or desikan-killiany, destrieux or harvard-oxford."""
    atlas_names: File | None = None
    """The names of its labels: a file, yeo7 or freesurfer."""
    atlas_space: str | None = None
    """The atlas's space, if it is not MNI152."""
    atlas_radius: Annotated[NonNegative, Option(unit="mm")] = RADIUS
    """How far from a channel to look for the nearest label."""
    hemispheres: bool | None = None
    """Split the regions by side. By default an atlas's are split, and a column's are not."""
    keep: Annotated[Several[str] | None, Option(flag="--keep-region")] = None
    """Use only these regions."""


def _as_choice(value: object) -> object:
    return as_regions(value) if isinstance(value, str | list | tuple | Atlas) else value


KeepEpileptic = Annotated[bool, Option(concerns=has_epileptic)]
# In place of the table, Python may give a column, several of them, an atlas, or Regions.
RegionChoice = Annotated[RegionOptions | Regions, BeforeValidator(_as_choice)]


def regions_of(chosen: RegionOptions | Regions | None) -> Regions | None:
    """The regions that some options describe, or None if they say nothing. An atlas is read here."""
    if not isinstance(chosen, RegionOptions):
        return chosen
    if chosen.columns and chosen.atlas:
        raise InputError("Regions come from a column or from an atlas, not both.")
    atlas = choose_atlas(chosen.atlas, chosen.atlas_names, chosen.atlas_space, chosen.atlas_radius)
    if not (chosen.columns or atlas or chosen.keep) and chosen.hemispheres is None:
        return None
    keep = chosen.keep and list(chosen.keep)
    return Regions(atlas or list(chosen.columns or ()) or "region", chosen.hemispheres, keep)
