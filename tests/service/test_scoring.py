import numpy as np
import pandas as pd
import pytest

from heliocast.forecast.engine import Provenance
from heliocast.service.scoring import check_skill


def forecasts(days, skill, seed):
    """Ten rows a day, whose errors share a size and a skill that change from day to day."""
    random, rows = np.random.default_rng(seed), 10 * days
    size, luck = (random.lognormal(0, spread, days).repeat(10) for spread in (0.5, 0.15))
    errors = 50 * size * random.normal(size=(2, rows))
    starts = pd.date_range("2023-01-01", periods=rows, freq="144min", tz="UTC")
    columns = {"forecast": 500 + (1 - skill) * luck * errors[0], "reference": 500 + errors[1]}
    return pd.DataFrame({"start": starts, "observed": 500.0, "model_id": "a", **columns})


def skill_of(table):
    errors = table[["forecast", "reference"]].sub(table["observed"], axis=0)
    return 1 - np.sqrt((errors["forecast"] ** 2).sum() / (errors["reference"] ** 2).sum())


def check(days, skill, seed):
    validation = {"skill": skill_of(forecasts(40, 0.3, 1000 + seed)), "n": 400}
    return check_skill(
        forecasts(days, skill, seed), [Provenance("a", validation=validation)], "UTC"
    )


def test_chance_is_seldom_called_a_fall_and_a_real_fall_mostly_is():
    assert np.mean([check(28, 0.3, seed).fallen for seed in range(60)]) <= 0.07
    falls = [check(28, -0.1, seed) for seed in range(20)]
    assert np.mean([each.fallen for each in falls]) >= 0.8
    assert all(("has fallen below" in str(each)) == each.fallen for each in falls)


def test_few_days_or_no_backtest_give_no_verdict():
    few = check(5, 0, 0)
    assert few.fallen is None and few.live == pytest.approx(skill_of(forecasts(5, 0, 0)))
    assert "no backtest" in str(check_skill(forecasts(20, 0, 0), [Provenance("a")], "UTC"))
