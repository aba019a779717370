from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as sklearn

from heliocast.core.errors import HeliocastError
from heliocast.core.quantiles import quantile_column, quantile_levels
from heliocast.evaluate.metrics import Scorer, score_table
from heliocast.evaluate.summary import lead_table, lead_text

pytestmark = pytest.mark.filterwarnings("error")


def forecasts(seed=0, rows=400, leads=3):
    rng = np.random.default_rng(seed)
    observed = rng.uniform(-2, 600, rows)
    forecast = (observed + rng.normal(5, 40, rows)).clip(0)
    return pd.DataFrame(
        {
            "run": pd.Categorical(rng.choice(["a", "b"], rows), ["unused", "b", "a"]),
            "model": "m",
            "site": pd.Categorical(rng.choice(["x", "y"], rows)),
            "lead_minutes": 15 * rng.integers(1, leads + 1, rows),
            "forecast": forecast,
            "observed": observed,
            "reference": observed + rng.normal(0, 60, rows),
            "scored": rng.random(rows) < 0.8,
            "q97.5": forecast + 70,
            "q2.5": forecast - 70,
            "q50": forecast,
        }
    )


@given(st.integers(0, 1000))
def test_every_row_matches_other_libraries(seed):
    table = forecasts(seed, leads=2)
    scores = score_table(table)
    assert len(scores) == 2 * 3 * 3
    for score in scores.sample(3, random_state=seed).itertuples():
        rows = table[table["scored"] & (table["run"] == score.run)]
        for name in ("site", "lead_minutes"):
            if getattr(score, name) != "all":
                rows = rows[rows[name] == getattr(score, name)]
        pair = rows["observed"], rows["forecast"]
        rmse, bright = sklearn.root_mean_squared_error(*pair), rows["observed"] > 20
        logs = [np.log(values.clip(1)) for values in pair]
        levels = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}
        pinballs = [sklearn.mean_pinball_loss(pair[0], rows[q], alpha=a) for q, a in levels.items()]
        crps = scoringrules.crps_quantile(
            pair[0].to_numpy(),
            rows[list(levels)].to_numpy(),
            np.array([*levels.values()]),
            backend="numpy",
        )
        expected = {
            "n": len(rows),
            "rmse": rmse,
            "mae": sklearn.mean_absolute_error(*pair),
            "mbe": pair[1].mean() - pair[0].mean(),
            "nrmse": rmse / pair[0].mean(),
            "mape": sklearn.mean_absolute_percentage_error(pair[0][bright], pair[1][bright]),
            "skill": 1 - rmse / sklearn.root_mean_squared_error(pair[0], rows["reference"]),
            "lnq": sklearn.mean_squared_error(*logs),
            "lnq_r": sklearn.mean_absolute_error(*logs),
            "pinball": np.mean(pinballs),
            "crps": crps.mean(),
            "coverage": pair[0].between(rows["q2.5"], rows["q97.5"]).mean(),
            "width": 140,
        }
        assert {name: getattr(score, name) for name in expected} == pytest.approx(expected)


def test_night_rows_change_no_score():
    table = forecasts()
    night = table.assign(forecast=0.0, observed=np.nan, scored=False)
    pd.testing.assert_frame_equal(score_table(pd.concat([table, night])), score_table(table))


@pytest.mark.parametrize("rows", [0, 50])
def test_nothing_to_score(rows):
    scores = score_table(forecasts().assign(scored=False)[:rows])
    assert len(scores)
    assert (scores["n"] == 0).all()
    assert scores[["rmse", "mape", "skill", "pinball"]].isna().all(axis=None)
    assert lead_table(scores) == "No daylight to score."


def test_days_at_a_clock_change_keep_their_lead_and_their_energy():
    edges = pd.date_range("2024-03-30", periods=4, tz="Europe/Berlin").tz_convert("UTC")
    table = pd.DataFrame({"issue_time": edges[:-1], "start": edges[:-1], "end": edges[1:]})
    scores = score_table(table.assign(forecast=200.0, observed=100.0))
    assert list(scores["lead_minutes"]) == [1440, "all"] * 2
    assert scores["mae_kwh_m2"].iloc[-1] == pytest.approx((2.4 + 2.3 + 2.4) / 3)
    assert "MAE kWh/m²" in lead_table(scores)


def test_a_bare_table_from_another_tool():
    table = pd.DataFrame(
        {
            "issue_time": "2024-01-01T12:00+01:00",
            "end": "2024-01-01T11:30Z",
            "forecast": [103, 96, None],
            "observed": 100,
        }
    )
    first = score_table(table).iloc[0]
    assert (first["lead_minutes"], first["n"], first["mae"]) == (30, 2, 3.5)
    assert np.isnan(first["skill"])
    with pytest.raises(HeliocastError, match="lead_minutes"):
        score_table(table.drop(columns="end"))


def test_a_run_is_scored_on_the_quantiles_that_it_has():
    table = forecasts()
    table.loc[table["run"] == "a", ["q2.5", "q97.5"]] = np.nan
    pooled = score_table(table).groupby("run").last()
    assert pooled.loc["a", "pinball"] == pytest.approx(pooled.loc["a", "mae"] / 2)
    assert list(pooled["coverage"].isna()) == [True, False]


def test_quantile_names():
    levels = [0.001, 0.025, 0.07, 0.1, 0.5, 0.999]
    names = list(map(quantile_column, levels))
    assert names == ["q0.1", "q2.5", "q7", "q10", "q50", "q99.9"]
    found = quantile_levels([*names[::-1], "q0", "q100", "quality", 3])
    assert list(found.items()) == list(zip(names, levels, strict=True))


def test_the_screen_table_is_short_and_in_percent():
    scores = score_table(forecasts(rows=3000, leads=96).assign(run="a"))
    lines = lead_table(scores).splitlines()
    labels = [line.split("  ")[0] for line in lines[1:-1]]
    assert len(labels) <= 15
    assert [labels[0], *labels[-4:-2]] == ["15 min", "1 d", "all"]
    assert sorted(labels[-2:]) == ["all at x", "all at y"]
    assert f" {100 * scores['skill'].iloc[-1]:.1f} " in lines[-4]
    assert list(map(lead_text, [0.5, 60, 90, "2880"])) == ["0.5 min", "1 h", "1 h 30 min", "2 d"]


def plants(sizes, seed=0):
    """The same forecasts in shares of the peak, at plants of these sizes in kW."""
    table = forecasts(seed).assign(run="a")
    values = ["forecast", "observed", "reference", *quantile_levels(table)]
    peak = table["site"].map(dict(zip("xy", sizes, strict=True))).astype(float)
    table[values] = table[values].mul(peak / 1000, axis=0)
    return table.assign(unit="kW", peak=peak)


@pytest.mark.parametrize("seed", range(4))
def test_pieces_score_as_the_whole_does(seed):
    rng = np.random.default_rng(seed)
    table = pd.concat([forecasts(seed).assign(unit="W/m2"), plants([0.6, 9000], seed)])
    table["nwp"] = table["reference"].where(rng.random(len(table)) < 0.7)
    table = table.sort_values(["site", "scored", "lead_minutes"], ascending=False)
    scorer = Scorer()
    for first, last in pairwise([0, 0, *sorted(rng.integers(len(table), size=8)), len(table)]):
        scorer.add(table[first:last])
    pd.testing.assert_frame_equal(scorer.table(), score_table(table), rtol=1e-10)


def test_a_piece_with_no_quantiles_spoils_only_its_own_quantile_scores():
    table = forecasts().assign(run="a").sort_values("site")
    table.loc[table["site"] == "x", list(quantile_levels(table))] = np.nan
    scorer = Scorer()
    for _, piece in table.groupby("site"):
        scorer.add(piece)
    pd.testing.assert_frame_equal(scorer.table(), score_table(table))
    known = scorer.table().groupby("site")["pinball"].count()
    assert known.to_dict() == {"all": 0, "x": 0, "y": 4}


def test_skill_against_the_weather_forecast_is_on_the_rows_that_have_one():
    table = forecasts().assign(run="a", scored=True)
    table["nwp"] = table["reference"].where(table["lead_minutes"] > 15)
    scores = score_table(table)
    rows = table.dropna(subset="nwp")
    ours, theirs = (
        sklearn.root_mean_squared_error(rows["observed"], rows[name])
        for name in ("forecast", "nwp")
    )
    assert scores["skill_nwp"].iloc[-1] == pytest.approx(1 - ours / theirs)
    assert scores["skill_nwp"].isna().equals(scores["lead_minutes"] == 15)
    assert list(scores.columns[-3:]) == ["width", "unit", "skill_nwp"]
    assert "Skill vs NWP %" in lead_table(scores)


def test_the_size_of_a_plant_changes_no_share():
    irradiance = score_table(forecasts().assign(run="a"))
    power = score_table(plants([0.6, 9000]))
    shares = ["n", "nrmse", "mape", "skill", "lnq", "lnq_r", "coverage"]
    pd.testing.assert_frame_equal(power[shares], irradiance[shares])
    for name in ("rmse", "mae", "mbe", "pinball", "crps"):
        np.testing.assert_allclose(power[f"{name}_peak"], irradiance[name] / 1000)
    lines = lead_table(power).splitlines()
    balcony = power[power["site"] == "x"].iloc[-1]
    assert f" {balcony['rmse']:.4f} " in next(line for line in lines if "all at x" in line)
    assert lines[-1] == "Errors are in kW."


def test_power_with_no_peak_takes_that_of_its_observations():
    table = plants([2, 2]).drop(columns=["peak", "site"])
    pooled = score_table(table).iloc[-1]
    assert pooled["rmse"] / pooled["rmse_peak"] == pytest.approx(table["observed"].quantile(0.995))


def test_units_are_never_pooled():
    irradiance, power = forecasts().assign(run="a", unit="W/m²"), plants([5, 5])
    scores = score_table(pd.concat([irradiance, power]))
    pooled = scores.groupby("unit")["rmse"].last()
    assert pooled["kW"] == pytest.approx(pooled["W/m2"] * 5 / 1000)
    with pytest.raises(HeliocastError, match="W/m2 or kW, not 'MW'"):
        score_table(power.assign(unit="MW"))


def test_daily_power_is_scored_in_kwh():
    edges = pd.date_range("2024-06-01", periods=3, tz="UTC")
    table = pd.DataFrame({"issue_time": edges[:-1], "start": edges[:-1], "end": edges[1:]})
    scores = score_table(table.assign(forecast=1.5, observed=1.0, unit="kW", peak=5.0))
    assert scores["mae_kwh"].iloc[-1] == pytest.approx(12)
    assert "mae_kwh_m2" not in scores


def test_a_live_forecast_with_observations_added_is_scored_in_daylight():
    table = forecasts().assign(zenith=lambda table: np.where(table["scored"], 60, 88))
    live = table.assign(scored=table["scored"] & (table["run"] == "a"))
    pd.testing.assert_frame_equal(
        score_table(live).sort_values(["run", "site"], ignore_index=True),
        score_table(table).sort_values(["run", "site"], ignore_index=True),
    )
