import numpy as np

import ecogscale as es


def test_talairach_inverts_bretts_published_equations():
    above = np.array([[0.99, 0, 0], [0, 0.9688, 0.0460], [0, -0.0485, 0.9189]])
    below = np.array([[0.99, 0, 0], [0, 0.9688, 0.0420], [0, -0.0485, 0.8390]])
    mni = np.array([[10.0, 12, 14], [-40, -60, -30]])
    np.testing.assert_allclose(
        es.anatomy.to_mni152([above @ mni[0], below @ mni[1]], "Talairach"), mni, atol=0.01
    )


def test_fsaverage_follows_freesurfers_worked_example():
    # The matrix is published to four decimals, which bounds the agreement.
    np.testing.assert_allclose(
        es.anatomy.to_mni152([10, -20, 35], "fsaverage"), [[10.695, -18.409, 36.137]], atol=65 * 5e-5
    )
