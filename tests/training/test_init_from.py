"""Starting a run from a saved model."""

import json
import sys

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from layouts import LAYOUTS, LYON, QUIET, Layout
from synthetic import MUNICH, site_keys, weather

import heliocast
from heliocast import HeliocastError
from heliocast.forecast import storage
from heliocast.training.hydra.compose import compose_job
from heliocast.training.identity import identity

QUANTILES = {"quantiles": [0.1, 0.9]}
VALUES = ["forecast", "q10", "q90"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """An MLP that has learned from Munich, with settings that are not the defaults."""
    settings = {**QUANTILES, "horizon": "2h", "model.window": 5, "split.test_start": "2023-04-15"}
    return Layout().train(tmp_path_factory.mktemp("saved"), "mlp", settings=settings)


def start(saved, folder, site=LYON, model=None, start="2024-04-01", **settings):
    """A run from the saved one. Dots in keys are written as double underscores."""
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    settings = QUIET | {"init_from": saved.folder, "logger": None} | settings
    frame = weather(site, start=start, days=20, seed=5, memory=0.3)
    return heliocast.train(frame, model, settings=settings, folder=folder, **site_keys(site))


def weights(network):
    return torch.cat([each.flatten() for each in network.state_dict().values()])


@pytest.mark.parametrize(
    ("layout", "model"), [("weather_runs", "mlp"), ("plant", "gbm"), ("half_hour_zone", "ar")]
)
def test_a_backtest_at_home_gives_the_runs_own_forecasts(tmp_path, layout, model):
    layout = LAYOUTS[layout]
    first = layout.train(tmp_path / "a", model, settings=QUANTILES)
    data_keys = {key: value for key, value in layout.settings.items() if key.startswith("data.")}
    settings = {"init_from": first.folder, "model.epochs": 0}
    again = Layout(layout.sites, days=layout.days, settings=data_keys).train(
        tmp_path / "b", None, settings=settings
    )
    pd.testing.assert_frame_equal(again.forecasts[VALUES], first.forecasts[VALUES])
    pd.testing.assert_frame_equal(again.totals[VALUES], first.totals[VALUES])


def test_a_site_of_a_pooled_model_keeps_its_own_inputs_and_calibration(tmp_path):
    both = Layout((MUNICH, LYON), settings={"split.test_start": "2023-04-15T00:00Z"})
    first = both.train(tmp_path, "mlp", settings=QUANTILES)
    settings = both.settings | {"init_from": first.folder, "model.epochs": 0}
    lyon = heliocast.train(
        settings=settings, folder=tmp_path / "lyon", sites=tmp_path / "sites.csv", site="lyon"
    )
    expected = first.forecasts.query("site == 'lyon'")[VALUES]
    np.testing.assert_allclose(lyon.forecasts[VALUES], expected, atol=1e-3)

    # The model that this run saves is Lyon's too.
    row = lyon.forecasts.query("lead_minutes == 60").nlargest(1, "forecast").iloc[0]
    live = lyon.forecaster.forecast(tmp_path / "lyon.csv", at=row["issue_time"])
    np.testing.assert_allclose(live[VALUES].iloc[0], row[VALUES].astype(float), atol=1e-3)


def test_fine_tuning_moves_on_from_the_saved_weights(saved, tmp_path):
    kept = start(saved, tmp_path / "kept", model__epochs=0)
    tuned = start(saved, tmp_path / "tuned", model__learning_rate=1e-4, model__patience=None)
    assert torch.equal(weights(kept.network), weights(saved.network))
    assert 0 < (weights(tuned.network) - weights(saved.network)).abs().max() < 0.01
    assert set(tuned.forecasts["model"]) == {"mlp"} and tuned.forecasts["lead_minutes"].max() == 120

    # Skill is against the site's own CLIPER, as in any other run there.
    frame = weather(LYON, start="2024-04-01", days=20, seed=5, memory=0.3)
    own = heliocast.train(
        frame, "cliper", settings=QUIET | {"horizon": "2h"}, folder=tmp_path, **site_keys(LYON)
    )
    np.testing.assert_allclose(kept.forecasts["reference"], own.forecasts["reference"])


def test_a_blends_networks_are_fine_tuned_and_its_other_members_kept(tmp_path):
    blend = Layout().train(tmp_path, "blend", settings={"model.members": ["mlp", "gbm"]})
    tuned = start(blend, tmp_path / "tuned", model__patience=None)
    before, after = (list(run.forecaster.engine.method.pipelines()) for run in (blend, tuned))
    assert before[1].models[0].state["booster0"] == after[1].models[0].state["booster0"]
    assert not torch.equal(weights(tuned.network), weights(blend.network))


def test_a_trainer_of_ones_own_starts_from_the_saved_weights(saved, tmp_path):
    frame = weather(LYON, start="2024-04-01", days=20)
    data = heliocast.SolarDataModule(frame, settings={"init_from": saved.folder}, **site_keys(LYON))
    module = heliocast.ForecastModule("mlp", data)
    assert torch.equal(weights(module.network), weights(saved.network))
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, data)
    module.save(tmp_path)
    assert [each["name"] for each in heliocast.load(tmp_path).provenance.inherited] == ["munich"]


def test_a_test_period_that_the_model_or_its_ancestor_has_seen_is_refused(saved, tmp_path, caplog):
    seen = {"site": MUNICH, "start": "2023-04-01", "model__epochs": 0}
    advice = "has seen munich .* Set split.test_start=2023-04-14T22:00Z"
    with pytest.raises(HeliocastError, match=advice):  # although the frame has another name
        start(saved, tmp_path / "a", **seen, split__test_start="2023-04-10")
    start(saved, tmp_path / "b", **seen, split__test_start="2023-04-14T22:00Z")
    assert "has seen the validation period" in caplog.text

    child = start(
        saved, tmp_path / "c", start="2023-04-01", model__epochs=0, split__test_start="2023-04-10"
    )
    assert "has seen other sites within the test period" in caplog.text
    with pytest.raises(HeliocastError, match=advice):
        start(child, tmp_path / "d", **seen, split__test_start="2023-04-12")


def test_a_period_that_was_only_validated_on_counts_as_seen(tmp_path):
    settings = {"model.refit": False, "split.test_length": "0d"}
    run = Layout().train(tmp_path, "ar", settings=settings)
    assert run.forecaster.provenance.trained_until < "2023-04-18"
    with pytest.raises(HeliocastError, match="has seen munich up to 2023-04-21"):
        start(run, tmp_path / "b", MUNICH, start="2023-04-01", split__test_start="2023-04-19")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "cnn"}, "names a model=mlp, and not cnn"),
        ({"model__window": 8}, "model.window stays as it was"),
        ({"horizon": "3h"}, "trained with horizon=2h, and this run has horizon=3h"),
        ({"quantiles": [0.5]}, "trained with quantiles="),
        ({"data__step": "2h"}, "trained with data.step=1h"),
        ({"data__delay": "1h"}, "trained without data.delay"),
        ({"init_from": "nowhere"}, "no saved model in nowhere. Set init_from="),
    ],
)
def test_settings_that_the_weights_do_not_fit_are_refused(saved, tmp_path, keys, message):
    with pytest.raises(HeliocastError, match=message):
        start(saved, tmp_path, **keys)


def test_a_module_that_the_saved_model_names_is_imported_only_as_a_plugin(
    saved, tmp_path, monkeypatch
):
    content = json.loads((saved.folder / "model/model.json").read_text())
    content["settings"]["_target_"] = "foreign_model.Foreign"
    content["checksum"] = storage._checksum(content)
    (tmp_path / "model.json").write_text(json.dumps(content))
    for arrays in (saved.folder / "model").glob("*.npz"):
        (tmp_path / arrays.name).write_bytes(arrays.read_bytes())
    code = "from heliocast.models.mlp import Mlp\nclass Foreign(Mlp): pass"
    (tmp_path / "foreign_model.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)

    with pytest.raises(HeliocastError, match="plugin=foreign_model"):
        compose_job([f"init_from='{tmp_path}'"])
    assert "foreign_model" not in sys.modules
    assert compose_job([f"init_from='{tmp_path}'", "plugin=foreign_model"]).model == "mlp"


def test_a_sweep_knows_the_saved_model_by_its_content(tmp_path):
    def identity_of(folder):
        return identity(compose_job([f"init_from='{folder}'"]), "data")

    folder = Layout().train(tmp_path, "cliper").folder
    before = identity_of(folder)
    assert identity_of(folder / "model") == before
    Layout(days=21).train(tmp_path, "cliper")
    assert identity_of(folder) != before
