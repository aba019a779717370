"""Saving and loading, also while others use the model."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import heliocast
from heliocast.forecast import storage

SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize("model", ["lstm", "gbm", "nnr"])
def test_threads_that_share_a_freshly_loaded_model_agree(model):
    frame, expected = pd.read_csv(SAVED / "site.csv"), pd.read_csv(SAVED / model / "expected.csv")
    forecaster = heliocast.load(SAVED / model)
    with ThreadPoolExecutor(4) as pool:
        tables = pool.map(lambda _: forecaster.forecast(frame, at="2023-04-16T09:00Z"), range(8))
    for table in tables:
        np.testing.assert_allclose(table["forecast"], expected["forecast"], atol=0.01)


def test_a_load_during_a_save_gives_the_new_model(tmp_path, monkeypatch):
    old, new = storage.load_engine(SAVED / "ar"), storage.load_engine(SAVED / "cliper")
    storage.save_engine(old, tmp_path)
    read_bytes = Path.read_bytes

    def save_first(path):
        monkeypatch.undo()
        storage.save_engine(new, tmp_path)
        return read_bytes(path)

    monkeypatch.setattr(Path, "read_bytes", save_first)
    assert storage.load_engine(tmp_path).model == "cliper"


def test_a_migrated_model_can_be_saved_again_and_forecasts_the_same(tmp_path):
    storage.save_engine(storage.load_engine(SAVED / "best"), tmp_path)
    assert '"format": 2' in (tmp_path / "model.json").read_text()
    table = heliocast.load(tmp_path).forecast(SAVED / "site.csv", at="2023-04-16T09:00Z")
    expected = pd.read_csv(SAVED / "best/expected.csv")
    np.testing.assert_allclose(table[list(expected)], expected, atol=0.01)
