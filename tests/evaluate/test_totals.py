import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as sklearn

from heliocast.evaluate.totals import score_totals, totals_table

pytestmark = pytest.mark.filterwarnings("error")


def totals(site="roof", size=1.0, unit="kWh"):
    rng = np.random.default_rng(0)
    observed = size * rng.uniform(5, 30, 40)
    forecast = observed + size * rng.normal(0, 3, 40)
    observed[0] = np.nan
    values = {"forecast": forecast, "q10": forecast - 4 * size, "q90": forecast + 4 * size}
    names = {"run": "a", "model": "m", "site": site, "unit": unit}
    return pd.DataFrame({**names, **values, "observed": observed, "days_ahead": np.arange(40) % 2})


def test_scores_by_day_ahead_match_scikit_learn():
    table = totals()
    scores = score_totals(table)
    assert list(scores["days_ahead"]) == [0, 1, "all"] * 2
    today, rows = scores.iloc[0], table[table["days_ahead"] == 0].dropna()
    rmse = sklearn.root_mean_squared_error(rows["observed"], rows["forecast"])
    assert (today["n"], today["unit"]) == (19, "kWh")
    assert today["rmse"] == pytest.approx(rmse)
    assert today["nrmse"] == pytest.approx(rmse / rows["observed"].mean())
    assert today["coverage"] == pytest.approx(rows["observed"].between(rows.q10, rows.q90).mean())


def test_a_large_plant_does_not_drown_a_small_one():
    farm = totals("farm", 1000.0).assign(forecast=lambda table: table["observed"])
    pooled = score_totals(pd.concat([totals(), farm])).iloc[-1]
    assert pooled["nrmse"] == pytest.approx(score_totals(totals())["nrmse"].iloc[-1] / 2**0.5)


def test_the_screen_table():
    lines = totals_table(score_totals(totals(size=0.2, unit="kWh/m2"))).splitlines()
    assert [line.split()[0] for line in lines[1:-1]] == ["today", "tomorrow", "all"]
    assert lines[-1] == "Errors are in kWh/m² a day."
    assert totals_table(score_totals(totals().assign(observed=np.nan))) == ""
    assert totals_table(score_totals(totals()[:0])) == ""
