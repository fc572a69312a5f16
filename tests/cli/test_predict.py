import nibabel
import numpy as np
import pytest
from helpers import BRIEF, pifon
from scans import AFFINE, SIDES, nifti_options

from pifon.io.result import read_result


@pytest.mark.long
@pytest.mark.parametrize("variant", ["generalized", "helmholtz"])
def test_a_finer_grid_agrees_with_the_run_where_their_voxels_coincide(tmp_path, variant):
    affine = np.diag([1, -1, 1, 1]) @ AFFINE[[2, 0, 1, 3]]  # the array lies along y, z, x
    run, fine = tmp_path / "run", tmp_path / "fine"
    options = nifti_options(tmp_path, affine=affine)
    assert pifon("reconstruct", *options, "--variant", variant, "--out", run, *BRIEF) == 0
    command = ["predict", run, "--voxel-size", *SIDES[[2, 0, 1]] / 3]
    assert pifon(*command, "--out", fine) == 0

    coarse, finer = read_result(run).maps.arrays(), read_result(fine).maps.arrays()
    assert set(finer) == set(coarse)
    for name, array in coarse.items():
        np.testing.assert_allclose(finer[name][1::3, 1::3, 1::3], array, rtol=1e-3)
    image = nibabel.load(fine / "conductivity.nii.gz")
    np.testing.assert_allclose(image.affine @ [4, 7, 10, 1], affine @ [1, 2, 3, 1], atol=1e-4)

    assert (
        pifon("predict", run, "--like", fine / "conductivity.nii.gz", "--out", tmp_path / "l") == 0
    )
    like = read_result(tmp_path / "l").maps.conductivity
    np.testing.assert_allclose(like, finer["conductivity"], rtol=1e-3)
    assert pifon(*command, "--out", fine) == 2
    assert pifon(*command, "--out", run, "--overwrite") == 2


def test_no_map_of_a_replaced_prediction_stays(tmp_path):
    options, fine = nifti_options(tmp_path), tmp_path / "fine"
    for only in ("false", "true"):
        words = ["--variant", "helmholtz", f"variant.phase_only={only}"]
        assert pifon("reconstruct", *options, "--out", tmp_path / only, *words) == 0
        command = ["predict", tmp_path / only, "--voxel-size", 4, "--out", fine, "--overwrite"]
        assert pifon(*command) == 0
        assert (fine / "permittivity.nii.gz").exists() == (only == "false")
