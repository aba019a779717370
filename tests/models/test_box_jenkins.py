import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

from heliocast.core.errors import HeliocastError
from heliocast.models.arima import Order, fit_process

TERMS = ("ar", "ma", "seasonal_ar", "seasonal_ma")


def fit(order, series):
    return fit_process(order, [(series, np.ones(len(series), dtype=bool))])


def coefficients(process):
    return np.concatenate([getattr(process, name) for name in TERMS])


def simulate(order, count=2000):
    ar = np.convolve([1, -0.6, 0.2][: order.p + 1], [1, 0, 0, 0, -0.5][: 4 * order.seasonal_p + 1])
    ma = np.convolve([1, 0.4][: order.q + 1], [1, 0, 0, 0, -0.6][: 4 * order.seasonal_q + 1])
    for factor in [[1, -1]] * order.d + [[1, 0, 0, 0, -1]] * order.seasonal_d:
        ar = np.convolve(ar, factor)
    return 3 + lfilter(ma, ar, np.random.default_rng(0).normal(size=count))


@pytest.mark.parametrize(
    "order",
    [
        Order(2, 0, 1),
        Order(1, 1, 1),
        Order(0, 2, 1),
        Order(1, 0, 0, 1, 0, 0, 4),
        Order(1, 0, 1, 0, 1, 1, 4),
        Order(0, 1, 1, 0, 1, 1, 4),
    ],
)
def test_fits_and_forecasts_match_statsmodels(order):
    series = simulate(order)
    ours = fit(order, series)
    peer = ARIMA(series, order=order[:3], seasonal_order=(*order[3:6], 4))
    mean = [] if order.differenced else [ours.process.mean]
    found = np.r_[mean, coefficients(ours.process)]
    assert ours.converged and ours.stable
    assert found == pytest.approx(peer.fit().params[:-1], abs=0.02)
    departures = series[::-1][:300] - ours.process.mean
    forecast = ours.process.mean + departures @ ours.process.forecast_weights(300, 12)
    assert forecast == pytest.approx(peer.filter(np.r_[found, 1]).forecast(12), abs=1e-4)


def test_sarima_matches_r(shared):
    series = pd.read_csv(shared / "oracles/sarima-input.csv")["y"].to_numpy()
    process = fit(Order(1, 0, 1, 1, 0, 1, 96), series).process
    expected = [0.875, -0.099, 0.967, -0.867, 0.31]
    assert [*coefficients(process), process.mean] == pytest.approx(expected, abs=0.03)


def test_the_model_forecasts_as_statsmodels_does_from_the_same_daylight(prepared):
    model, batch = prepared("arima", p=1, d=0, q=1)
    model.fit(batch[:400])
    peer = ARIMA(np.r_[batch[:1].past(1)[0], batch[:400].target[:, 0]], order=(1, 0, 1)).fit()
    assert model.predict(batch[400:401])[0] == pytest.approx(peer.forecast(3), abs=0.01)


def test_an_unstable_fit_is_reported(prepared, caplog):
    assert not fit(Order(1, 0, 0), 1.01 ** np.arange(500)).stable
    model, batch = prepared("sarima", transforms=[], p=0, q=0, seasonal_q=0, d=0)
    batch.training.values[:] = 1.002 ** np.arange(len(batch.training.values))
    model.fit(batch)
    assert "unstable" in caplog.text
    assert np.isfinite(model.predict(batch)).all()


def test_too_short_a_series_names_the_keys(prepared):
    model, batch = prepared("sarima", seasonal_p=3)
    with pytest.raises(HeliocastError, match=r"split\.train_length"):
        model.fit(batch[:60])
