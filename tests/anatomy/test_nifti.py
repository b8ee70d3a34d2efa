import dask.array as da
import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import ecogscale as es


def on_grid(samples, spacing=20):
    grid = es.anatomy.grey_matter_grid(spacing)
    values = (grid.x + 1000 * grid.y + 0.001 * grid.z).values[:, None] + np.arange(samples)
    data = da.from_array(values.astype("f4"), (30, 1 + samples // 3))
    return xr.DataArray(data, grid.coords, ("location", "time")).assign_coords(
        time=2 + np.arange(samples) / 250
    )


@pytest.mark.parametrize(("name", "samples"), [("a.nii", 10), ("a.nii.gz", 10), ("a.nii.gz", 33000)])
def test_each_value_lies_at_its_coordinates(tmp_path, name, samples):
    values = on_grid(samples, 20 if samples < 100 else 40)
    es.anatomy.save_nifti(values, tmp_path / name)
    image = nib.load(tmp_path / name)
    volume = np.asarray(image.dataobj)
    voxels = nib.affines.apply_affine(
        np.linalg.inv(image.affine), np.column_stack([values.x, values.y, values.z])
    )
    np.testing.assert_array_equal(volume[tuple(voxels.round().astype(int).T)], values)
    np.testing.assert_array_equal(volume, es.anatomy.to_nifti(values).get_fdata())
    assert np.count_nonzero(volume) == np.count_nonzero(values)
    assert (image.header.get_zooms()[3], image.header["toffset"]) == pytest.approx((0.004, 2))
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_scattered_locations_are_refused():
    values = on_grid(2)
    with pytest.raises(ValueError, match="not on a regular grid"):
        es.anatomy.to_nifti(values.assign_coords(x=values.x + np.linspace(0, 1, len(values))))


def test_the_grid_has_the_brains_volume_of_grey_matter():
    grid = es.anatomy.grey_matter_grid(4)
    assert 1.0 < grid.sizes["location"] * 4**3 / 1e6 < 1.6  # litres, with partial voxels
    assert abs(float(grid.x.mean())) < 0.5
