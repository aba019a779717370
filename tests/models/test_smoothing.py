import pandas as pd
import pytest

from heliocast.core.errors import HeliocastError


def test_the_moving_average_matches_pandas(prepared):
    model, batch = prepared("moving_average", transforms=[], window=5)
    expected = pd.Series(batch.training.values).rolling(5).mean()[batch.last_rows]
    assert model.predict(batch)[:, -1] == pytest.approx(expected.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("smoothing", [0.1, 0.6, 1])
@pytest.mark.parametrize("order", [1, 2, 10])
def test_exponential_smoothing_matches_its_recursion(prepared, smoothing, order):
    model, batch = prepared(
        "exponential_smoothing", transforms=[], smoothing=smoothing, order=order
    )
    series = pd.Series(batch.training.values)
    for _ in range(order):
        series = series.ewm(alpha=smoothing, adjust=False).mean()
    expected = series[batch.last_rows].to_numpy()
    assert model.predict(batch)[:, 0] == pytest.approx(expected, abs=1e-3)


def test_smoothing_above_one_is_refused(prepared):
    with pytest.raises(HeliocastError, match=r"model\.smoothing"):
        prepared("exponential_smoothing", smoothing=1.5)
