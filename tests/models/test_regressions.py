import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runs import pooled, train
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.linear_model import Lasso
from sklearn.svm import SVR
from synthetic import weather

from heliocast.models.regression import time_folds

WINDOW = 3
ONE_LEAD = {"horizon": "1h"}


class Case:
    """A fitted model, and its data as a peer takes them: standardised."""

    def __init__(self, prepared, name, task=ONE_LEAD, loss="transformed", **keys):
        self.model, batch = prepared(name, task=task, window=WINDOW, loss=loss, **keys)
        train, self.test = batch[:250], batch[250:]
        self.model.fit(train)
        train = train[WINDOW - 1 :]
        lags, self.target = train.past(WINDOW), train.target
        self.inputs, self.queries = (
            (each - lags.mean(axis=0)) / lags.std() for each in (lags, self.test.past(WINDOW))
        )
        self.weight = train.scale**2 if loss == "irradiance" else None
        self.centre, self.spread = np.nanmean(self.target), np.nanstd(self.target)

    def peer(self, regressor, lead=0):
        known = np.isfinite(self.target[:, lead])
        target, keys = (self.target[known, lead] - self.centre) / self.spread, {}
        if self.weight is not None:
            keys["sample_weight"] = self.weight[known, lead] / self.weight[known, lead].mean()
        regressor.fit(self.inputs[known], target, **keys)
        return self.centre + self.spread * regressor.predict(self.queries)


@pytest.mark.parametrize(
    ("name", "keys", "peer"),
    [
        ("lasso", {"alpha": 0.05}, Lasso(0.05)),
        ("svr", {"gamma": 0.6, "cost": 2, "epsilon": 0.1}, SVR(gamma=0.6 / WINDOW, C=2)),
    ],
)
@pytest.mark.parametrize("loss", ["transformed", "irradiance"])
def test_each_lead_matches_scikit_learn(prepared, name, keys, peer, loss):
    case = Case(prepared, name, task={}, loss=loss, **keys)
    expected = np.column_stack([case.peer(peer, lead) for lead in range(3)])
    assert case.model.predict(case.test)[..., 0] == pytest.approx(expected, abs=1e-3)


def test_the_gp_matches_scikit_learn_with_its_quantiles(prepared):
    case = Case(prepared, "gp", task=ONE_LEAD | {"quantiles": [0.975]})
    peer = GaussianProcessRegressor(ConstantKernel() * RBF() + WhiteKernel())
    mean, upper = case.model.predict(case.test)[:, 0].T
    assert mean == pytest.approx(case.peer(peer), abs=2e-3)
    deviation = case.spread * peer.predict(case.queries, return_std=True)[1]
    assert upper - mean == pytest.approx(1.96 * deviation, rel=0.01)


def test_the_gp_takes_weights_as_less_noise(prepared):
    case = Case(prepared, "gp", loss="irradiance")
    (length, signal, noise), weight = case.model.state["tuned"][0], case.weight[:, 0]
    kernel, case.weight = signal * RBF(length * WINDOW**0.5), None
    peer = GaussianProcessRegressor(kernel, alpha=noise * weight.mean() / weight, optimizer=None)
    assert case.model.predict(case.test)[:, 0, 0] == pytest.approx(case.peer(peer), abs=1e-4)


def test_a_few_inducing_points_come_close_to_the_exact_gp(prepared):
    exact, sparse = (Case(prepared, "gp", inducing_points=count) for count in (300, 40))
    assert len(sparse.model.state["points"]) == 40
    difference = sparse.model.predict(sparse.test) - exact.model.predict(exact.test)
    assert np.abs(difference).mean() < 0.005


@given(st.integers(10, 5000), st.integers(1, 200))
def test_folds_learn_only_from_the_past(count, gap):
    folds = time_folds(count, gap)
    assert folds and folds[-1][1][-1] == count - 1
    for past, later in folds:
        assert len(past) and past[-1] < later[0]
        assert later[0] - past[-1] > gap or later[0] < 2 * gap


@pytest.mark.parametrize("name", ["lasso", "svr", "gp", "gbm"])
def test_a_telling_weather_column_is_used(name, tmp_path):
    frame = weather(memory=0)
    clear = frame["ghi"].groupby(frame["time"].dt.hour).transform("max").clip(1)
    frame["sky"] = np.where((frame["ghi"] / clear).shift(-1) > 0.55, "fair", "dull")
    keys = {"horizon": "1h", "data__past": ["sky"], "model__window": 1}
    keys |= {"model__leaf_examples": 10} if name == "gbm" else {}
    errors = []
    for covariates in (False, True):
        train(tmp_path / str(covariates), frame, name, model__covariates=covariates, **keys)
        errors.append(pooled(tmp_path / str(covariates)).loc["all", "mae"])
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.parametrize("transforms", [["clear_sky_index"], ["standardise", "ensemble"]])
def test_the_trees_objectives_aim_at_the_mean_and_the_median(prepared, transforms):
    frame = weather(days=60, memory=0)
    for objective in ("squared", "absolute", "log_ratio"):
        model, batch = prepared("gbm", frame, ONE_LEAD, objective=objective, transforms=transforms)
        model.fit(batch)
        batch = batch[batch.timeline.sunlit[batch.future_rows[:, 0]]]
        errors = ((model.predict(batch) - batch.target) * batch.scale).ravel()
        assert abs(errors.mean() if objective == "squared" else np.median(errors)) < 6


def test_the_trees_learn_the_skys_memory(tmp_path):
    for name in ("gbm", "climatology"):
        train(tmp_path / name, weather(days=120), name, horizon="6h")
    trees, climate = (pooled(tmp_path / name)["rmse"] for name in ("gbm", "climatology"))
    assert trees["60"] < 0.65 * climate["60"] and trees["180"] < 0.9 * climate["180"]
