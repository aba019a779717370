import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from heliocast.evaluate.significance import diebold_mariano, holm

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
