import numpy as np
import pandas as pd
import pytest
from runs import train
from scipy import optimize, stats
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from statsmodels.robust.robust_linear_model import RLM
from synthetic import weather

from heliocast.core.errors import HeliocastError
from heliocast.core.sun import Site

TEMIXCO = Site("temixco", 18.84, -99.236, 1250.0, "Etc/GMT+6")
DAY_AHEAD = {"horizon": "24h", "issue_at": "17:00", "hours": ["08:00", "17:00"]}
LEVELS = [0.1, 0.5, 0.9]


@pytest.fixture
def oracle(shared):
    days = pd.read_csv(shared / "oracles/day-ahead-input.csv")
    return days, pd.read_csv(shared / "oracles/day-ahead-expected.csv")


def next_day(folder, days, model, **keys):
    """The whole path, from a file to the forecast issued at its last moment."""
    local = pd.to_datetime(days["day"]) + pd.to_timedelta(470 + 10 * days["slot"], "min")
    frame = pd.DataFrame({"time": local.dt.tz_localize("Etc/GMT+6"), "ghi": days["ghi"]})
    table = train(folder, frame, model, TEMIXCO, experiment="kamarianakis", **keys)
    return table.loc[table["issue_time"] == frame["time"].max(), "forecast"].to_numpy()


@pytest.mark.parametrize(
    ("column", "model", "keys"),
    [
        ("tsknn_recursive_additive", "tsknn", {}),
        ("tsknn_recursive_none", "tsknn", {"deduct_mean": False}),
        ("tsknn_mimo_additive", "tsknn", {"multi_step": "all_at_once"}),
        ("tsknn_mimo_none", "tsknn", {"multi_step": "all_at_once", "deduct_mean": False}),
        ("sdp_least_squares", "sdp", {"estimator": "least_squares"}),
    ],
)
def test_forecasts_match_r(oracle, tmp_path, column, model, keys):
    days, expected = oracle
    keys = {f"model__{key}": value for key, value in keys.items()}
    found = next_day(tmp_path, days, model, **keys)
    assert found == pytest.approx(expected[column].to_numpy(), abs=0.01)


def test_quantile_profiles_match_r(oracle, prepared):
    values = oracle[0]["ghi"].to_numpy().reshape(1, 21, 55)
    model, _ = prepared("sdp", weather(step="10min", days=5), DAY_AHEAD | {"quantiles": LEVELS})
    profiles = model.profiles(values)[0, :, 1:].T
    losses = [
        mean_pinball_loss(values.ravel(), np.tile(profile, 21), alpha=level)
        for profile, level in zip(profiles, LEVELS, strict=True)
    ]
    assert losses == pytest.approx([35.17580, 55.06736, 15.51976], rel=0.001)


def plain_tsknn(series, width, k, steps, at_once, deduct):
    reach, path = steps if at_once else 1, list(series[-width:])
    examples = np.lib.stride_tricks.sliding_window_view(series, width + reach)
    examples = examples - deduct * examples[:, :width].mean(axis=1, keepdims=True)
    while len(path) < width + steps:
        level = deduct * np.mean(path[-width:])
        distances = np.linalg.norm(examples[:, :width] - (path[-width:] - level), axis=1)
        path.extend(level + examples[np.argsort(distances)[:k], width:].mean(axis=0))
    return path[width:]


@pytest.mark.parametrize("deduct", [True, False])
@pytest.mark.parametrize("multi_step", ["recursive", "all_at_once"])
def test_tsknn_matches_a_plain_search(prepared, multi_step, deduct):
    model, _ = prepared("tsknn", task=DAY_AHEAD, multi_step=multi_step, deduct_mean=deduct)
    series = np.random.default_rng(0).uniform(0, 1000, (4, 210))
    expected = [
        [plain_tsknn(row, 10, k, 25, multi_step != "recursive", deduct) for k in (3, 5, 7)]
        for row in series
    ]
    assert model.forecast(series, series >= 0, 25) == pytest.approx(np.mean(expected, axis=1))


def test_tsknn_never_follows_a_filled_value(prepared):
    model, _ = prepared("tsknn", task=DAY_AHEAD, deduct_mean=False)
    series = np.random.default_rng(0).uniform(0, 1, (1, 210))
    series[:, 30:150] = 1e3
    series[:, -10:] = 1e3
    assert model.forecast(series, series < 1, 10).max() < 1


@pytest.mark.parametrize("basis", ["spline", "fourier", "dummy"])
def test_quantile_profiles_reach_the_linear_programmes_optimum(prepared, basis):
    keys = {"basis": basis, "knots": 2, "harmonics": 2}
    model, _ = prepared("sdp", task=DAY_AHEAD | {"quantiles": LEVELS}, **keys)
    assert model.functions.shape == (10, {"spline": 6, "fourier": 5, "dummy": 10}[basis])
    values = np.random.default_rng(0).gamma(2, 100, (1, 21, 10))
    design, target = np.tile(model.functions, (21, 1)), values.ravel()
    for level, profile in zip(LEVELS, model.profiles(values)[0, :, 1:].T, strict=True):
        peer = QuantileRegressor(quantile=level, alpha=0, fit_intercept=False).fit(design, target)
        least = mean_pinball_loss(target, peer.predict(design), alpha=level)
        found = mean_pinball_loss(target, np.tile(profile, 21), alpha=level)
        assert found == pytest.approx(least, rel=0.001)


def test_the_student_profile_maximises_its_likelihood(prepared):
    model, _ = prepared("sdp", task=DAY_AHEAD, basis="dummy", estimator="student_t")
    values = 5 + np.random.default_rng(0).standard_t(3, (1, 21, 10))
    best = optimize.minimize(
        lambda x: -stats.t.logpdf(values, 4, x[1:], np.exp(x[0])).sum(), np.r_[0, np.full(10, 5)]
    )
    assert model.profiles(values)[0, :, 0] == pytest.approx(best.x[1:], abs=1e-3)


@pytest.mark.parametrize("basis", ["spline", "fourier", "dummy"])
def test_weighted_least_squares_matches_statsmodels(prepared, basis):
    keys = {"basis": basis, "knots": 2, "harmonics": 2, "estimator": "weighted_least_squares"}
    model, _ = prepared("sdp", task=DAY_AHEAD, **keys)
    rng = np.random.default_rng(0)
    values = 800 - rng.gamma(0.7, [[[50]], [[200]], [[100]], [[1]]], (4, 21, 10))
    values[1, 0, :3] = values[2, :5] = values[3] = np.nan  # odd and even counts, and none
    *profiles, empty = model.profiles(values)[..., 0]
    design = np.tile(model.functions, (21, 1))
    for days, profile in zip(values, profiles, strict=False):
        peer = RLM(days.ravel(), design, missing="drop").fit(conv="coefs", maxiter=200)
        assert profile == pytest.approx(model.functions @ peer.params, abs=0.01)
    assert np.isnan(empty).all()


def test_a_profile_keeps_to_the_sun_when_the_clocks_change(tmp_path):
    frame = weather(start="2023-03-01", days=32)
    keys = {"model__basis": "dummy", "model__days": 5, "split__test_start": "2023-03-27"}
    table = train(tmp_path, frame, "sdp", horizon="24h", issue_at="00:00", **keys)
    ghi = frame.set_index("time")["ghi"]
    noon = pd.Timestamp("2023-03-28T11:00Z")
    expected = ghi[noon - pd.to_timedelta(range(1, 6), "D")].median()
    assert table.loc[table["end"] == noon, "forecast"].item() == pytest.approx(expected, abs=0.5)


def test_the_blend_is_the_plain_mean_and_hands_on_its_days(tmp_path):
    tables = {
        name: train(tmp_path / name, weather(), name, model__days=14, **DAY_AHEAD)["forecast"]
        for name in ("tsknn", "sdp", "tsknn_ro")
    }
    mean = (tables["tsknn"] + tables["sdp"]) / 2
    inside = (tables["tsknn"] > 0) & (tables["sdp"] > 0)
    assert inside.mean() > 0.9
    assert tables["tsknn_ro"][inside].to_numpy() == pytest.approx(mean[inside].to_numpy())


def test_too_few_days_are_refused(prepared):
    with pytest.raises(HeliocastError, match=r"model\.days=1 holds 0 windows"):
        prepared("tsknn", days=1)
