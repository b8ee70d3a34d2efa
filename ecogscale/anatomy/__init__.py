"""Coordinate spaces, the template brain and volumes."""

from ecogscale.anatomy.atlas import Atlas
from ecogscale.anatomy.marks import has_epileptic
from ecogscale.anatomy.nifti import save_nifti, to_nifti
from ecogscale.anatomy.options import RegionOptions
from ecogscale.anatomy.regions import Regions
from ecogscale.anatomy.spaces import to_mni152
from ecogscale.anatomy.template import grey_matter_grid

__all__ = [
    "Atlas",
    "RegionOptions",
    "Regions",
    "grey_matter_grid",
    "has_epileptic",
    "save_nifti",
    "to_mni152",
    "to_nifti",
]
