import numpy as np
import scipy.stats

from ecogscale.stats.corrections import fdr
from ecogscale.stats.parametric import pearson, t_test, welch
from ecogscale.stats.permutation import p_familywise, p_greater, permutations, standardise, z_score

VALUES = np.random.default_rng(0).normal(0.3, 1, (6, 40))


def test_parametric_tests_equal_scipys():
    holed = np.where(VALUES > 2, np.nan, VALUES)
    np.testing.assert_allclose(t_test(holed, 1)[1::2], scipy.stats.ttest_1samp(holed, 0, 1, "omit")[:2])
    np.testing.assert_allclose(
        welch(VALUES[:2], VALUES[2:])[1::2],
        scipy.stats.ttest_ind(VALUES[:2], VALUES[2:], equal_var=False)[:2],
    )
    np.testing.assert_allclose(
        pearson(VALUES[:3], VALUES[3:]), scipy.stats.pearsonr(VALUES[:3], VALUES[3:], axis=1)[:2]
    )


def test_fdr_equals_scipys_and_passes_over_nan():
    p = np.random.default_rng(0).random(30) ** 3
    np.testing.assert_allclose(fdr(np.r_[np.nan, p]), np.r_[np.nan, scipy.stats.false_discovery_control(p)])


def test_every_network_is_standardised_as_the_observed_one_is():
    for k in (0, 7):
        np.testing.assert_allclose(standardise(VALUES)[:, k], z_score(np.roll(VALUES, -k, axis=1)))


def test_p_values_count_the_observed_and_ties():
    assert p_greater(np.array([[2.0, 1, 2, 3], [9, 1, 2, 3]])).tolist() == [0.75, 0.25]
    assert p_familywise(np.array([[-2.0, 1, 0, 0], [0.5, 0, -3, 0]])).tolist() == [0.5, 0.75]


def test_a_shuffle_follows_from_seed_name_and_index_and_stays_within_sessions():
    groups = np.repeat([0, 1], [20, 30])
    orders = permutations(0, "01", groups, slice(0, 10))
    np.testing.assert_array_equal(orders[6:9], permutations(0, "01", groups, slice(6, 9)))
    assert (groups[orders] == groups).all()
    assert (np.sort(orders) == np.arange(50)).all()
    for other in (
        orders[1:2],
        permutations(1, "01", groups, slice(0, 1)),
        permutations(0, "02", groups, slice(0, 1)),
    ):
        assert (orders[0] != other).any()


def test_the_false_discovery_rate_along_an_axis_is_scipys():
    from scipy.stats import false_discovery_control

    p = np.random.default_rng(0).random((4, 9, 3)).round(1) ** 3
    np.testing.assert_allclose(fdr(p, axis=1), false_discovery_control(p, axis=1))
