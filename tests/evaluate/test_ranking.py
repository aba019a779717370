import numpy as np
import pandas as pd
import pytest

from heliocast.core.errors import HeliocastError
from heliocast.evaluate.metrics import score_table
from heliocast.evaluate.names import entry_key, settings_of, short_names
from heliocast.evaluate.ranking import (
    RANK_SCORES,
    average_seeds,
    pool_sites,
    ranked,
    read_scores,
    require_rank_score,
)


def forecasts(site, rows, peak, unit):
    random = np.random.default_rng(rows)
    observed = peak * random.uniform(0.1, 1, rows)
    noisy = observed * random.uniform(0.5, 1 + rows / 100, (3, rows))
    start = pd.date_range("2024-01-01", periods=rows, tz="UTC")
    return pd.DataFrame(dict(zip(["forecast", "reference", "nwp"], noisy, strict=True))).assign(
        site=site,
        start=start,
        end=start + pd.Timedelta("1D"),
        lead_minutes=1440,
        observed=observed,
        q10=0.8 * noisy[0],
        q90=1.2 * noisy[0],
        peak=peak,
        unit=unit,
    )


def scores_of(table, folder):
    score_table(table).assign(split="test").to_csv(folder / "metrics.csv")
    return read_scores(folder)["test"]


def test_pooling_the_sites_scores_equals_scoring_all_their_rows(tmp_path):
    checked = set()
    for unit, peaks in {"W/m2": (1000, 600), "kW": (3, 800)}.items():
        tables = [forecasts("a", 30, peaks[0], unit), forecasts("b", 90, peaks[1], unit)]
        pooled = pool_sites([scores_of(table, tmp_path) for table in tables] + [{"n": 0}])
        assert pooled == pytest.approx(scores_of(pd.concat(tables), tmp_path))
        checked |= set(pooled)
    assert checked == {"n", *RANK_SCORES}


def test_seeds_give_a_mean_and_a_sample_deviation():
    entry = average_seeds([{"rmse": 1.0, "mae": 1.0}, {"rmse": 2.0}, {"rmse": 6.0}])
    assert (entry["rmse"], entry["rmse_sd"]) == pytest.approx((3, 7**0.5))
    assert np.isnan([entry["mae"], average_seeds([{"rmse": 1.0}])["rmse_sd"]]).all()


@pytest.mark.parametrize(("score", "order"), [("mae", "acbd"), ("skill", "bcad"), ("mbe", "cbad")])
def test_each_score_ranks_in_its_own_direction(score, order):
    table = pd.DataFrame({"run": list("dabc"), score: [np.nan, -3, 2, 1]})
    assert "".join(ranked(table, score)["run"]) == order


def test_units_are_ranked_apart_and_incomplete_rows_come_last():
    table = pd.DataFrame({"unit": ["kW", "W/m2", "kW", "W/m2"], "rmse": [1, 90, 2, 80]})
    result = ranked(table, "rmse", last=[True, False, False, False])
    assert result[["rank", "rmse"]].to_numpy().tolist() == [[1, 80], [2, 90], [1, 2], [2, 1]]


@pytest.mark.parametrize("score", ["coverage", "RMSE", None, ["mae"]])
def test_a_score_with_no_direction_is_refused(score):
    with pytest.raises(HeliocastError, match="rank_by"):
        require_rank_score(score)


def test_names_hold_only_what_differs():
    base = {"model": "lstm", "seed": "0", "horizon": "3h", "model.window": "8"}
    entries = [base, base | {"model.window": "16", "seed": "1"}, base | {"model": "ar"}]
    assert short_names([*entries, base | {"name": "mine"}]) == [
        *("lstm window=8", "lstm window=16", "ar", "mine")
    ]
    other = base | dict.fromkeys(["horizon", *"abcd"], "x")
    assert short_names([base, other]) == ["lstm horizon=3h", "lstm horizon=x"]


def test_an_entry_is_the_runs_that_differ_in_seed_site_or_routine():
    def key(run="best", **changes):
        settings = {"model": "best", "model.kind": "blend", "seed": 0, "figures": True}
        return entry_key(settings_of({"run": run, "settings": settings | changes}))

    later = {"name": None, "score.rank_by": "mae", "data.power": None, "data.site": "b"}
    assert key() == key("best seed=1", seed=1, figures=False) == key(**later)
    assert key("best epochs=3") != key("best epochs=4")
    assert key() != key(horizon="6h")
