"""`check_model` stops a user's model that breaks the rules."""

from dataclasses import dataclass

import numpy as np
import pytest

import heliocast
from heliocast import HeliocastError, Model


class Cheat(Model):
    def predict(self, batch):
        return batch.target


class Peek(Model):
    """Takes the next issue time's last value from the same batch."""

    def predict(self, batch):
        return np.roll(batch.past(1), -1, axis=0).repeat(batch.leads, axis=1)


class Forgetful(Model):
    def fit(self, batch):
        self.level = np.nanmean(batch.target)

    def predict(self, batch):
        return np.full((len(batch), batch.leads), getattr(self, "level", 0.1))


class FailsWithWeatherRuns(Model):
    def predict(self, batch):
        return np.ones((len(batch), batch.leads)) * [0.5, 0.5, 0.5][len(batch.nwp.names)]


class FailsOnPower(Model):
    def predict(self, batch):
        return np.full((len(batch), batch.leads), np.nan if batch.is_power else 0.5)


@dataclass(kw_only=True, eq=False)
class Honest(Model):
    window: int

    def predict(self, batch):
        assert not hasattr(batch.timeline, "measured") and not hasattr(batch.timeline, "observed")
        assert np.isnan(batch.measured_at(batch.future_rows)).all()
        return batch.past(self.window).mean(axis=1, keepdims=True).repeat(batch.leads, axis=1)


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (Cheat, "batch.target in predict"),
        (Forgetful, "self.state"),
        (Peek, "backtest|future"),
        (FailsWithWeatherRuns, "With weather forecasts.*IndexError"),
        (FailsOnPower, "power.*NaN"),
    ],
)
def test_a_model_that_breaks_the_contract_is_stopped(model, said):
    with pytest.raises(HeliocastError, match=said):
        heliocast.check_model(model)


def test_an_honest_model_passes():
    assert heliocast.check_model(Honest, {"window": 3}) is None
