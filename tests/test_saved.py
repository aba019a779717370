"""Models that earlier versions saved still load, and give the forecasts that they gave."""

import numpy as np
import pandas as pd
import pytest
from make_saved import AT, FOLDER
from runs import MODELS

import heliocast

SAVED = {path.name for path in FOLDER.iterdir() if path.is_dir()}


@pytest.mark.parametrize("name", sorted(SAVED | set(MODELS)))
def test_a_stored_model_forecasts_as_it_did(name):
    expected = pd.read_csv(FOLDER / name / "expected.csv")
    table = heliocast.load(FOLDER / name).forecast(FOLDER / "site.csv", at=AT)
    assert not table["fallback"].any()
    # Room for a later pvlib to move the sun a little.
    np.testing.assert_allclose(table[expected.columns], expected, atol=0.1)
