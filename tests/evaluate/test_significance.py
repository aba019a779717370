import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from heliocast.evaluate.significance import compare_seeds, diebold_mariano, holm

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "scripts/benchmarks/significance.py"))


@pytest.mark.parametrize("case", [(7, 0.9, 0), (30, 0.99, 0), (30, 0.9, 0.5)])
def test_equally_good_forecasts_are_told_apart_about_one_time_in_twenty(case):
    rejected, missed = BENCHMARK["error_rates"](*case)
    assert 0.03 <= rejected <= 0.08
    assert 0.02 <= missed <= 0.11


def test_a_better_forecast_is_found():
    rng = np.random.default_rng(1)
    pairs = (BENCHMARK["daily_losses"](rng, 90, 0.9, 0) for _ in range(100))
    results = np.array([diebold_mariano(0.8**2 * first, second) for first, second in pairs])
    assert np.mean((results[:, 0] < 0) & (results[:, 1] < 0.05)) > 0.9


def test_a_week_gives_the_paired_t_statistic_and_its_permutation_test():
    first, second = np.random.default_rng(0).gamma(2, size=(2, 7))
    exact = stats.permutation_test(
        (first, second), lambda a, b: stats.ttest_rel(a, b).statistic, permutation_type="samples"
    )
    assert diebold_mariano(first, second) == pytest.approx((exact.statistic, exact.pvalue))
    far = first + second + 9
    assert diebold_mariano(first, far) == pytest.approx(tuple(stats.ttest_rel(first, far)))


def test_too_few_days_and_equal_forecasts():
    losses = np.arange(1.0, 30)
    assert np.isnan(diebold_mariano(losses[:4], 2 * losses[:4])).all()
    assert diebold_mariano(losses, losses * (1 + 1e-8)) == (0, 1)


def test_holm_matches_statsmodels():
    p_values = np.random.default_rng(0).random(20) ** 4
    assert holm(p_values) == pytest.approx(multipletests(p_values, method="holm")[1])


def test_lucky_seeds_do_not_pass_for_a_better_method():
    rng = np.random.default_rng(0)

    def method():
        return 100 + rng.normal(0, 3, (3, 1)) + rng.normal(0, 5, (3, 40))

    pairs = [(method(), method()) for _ in range(400)]
    rejected = np.mean([compare_seeds(*pair)[1] < 0.05 for pair in pairs])
    naive = np.mean([diebold_mariano(a.mean(axis=0), b.mean(axis=0))[1] < 0.05 for a, b in pairs])
    assert 0.02 < rejected < 0.09
    assert naive > 0.4
    assert compare_seeds(method() - 20, method())[1] < 0.01


def test_seeds_that_agree_change_no_test():
    loss, other = np.random.default_rng(0).gamma(2, size=(2, 30))
    repeated = compare_seeds(np.tile(loss, (3, 1)), other[None])
    assert repeated == pytest.approx(diebold_mariano(loss, other))


def test_seeds_with_no_daily_noise_give_the_test_of_welch():
    levels, others = np.array([[10.0], [12], [11]]), np.array([[14.0], [19], [15], [13]])
    expected = stats.ttest_ind(levels[:, 0], others[:, 0], equal_var=False)
    wobble = np.random.default_rng(0).normal(0, 1e-4, 30)
    found = compare_seeds(levels + wobble, others - wobble)
    assert found == pytest.approx((expected.statistic, expected.pvalue), rel=1e-3)
