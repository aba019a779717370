"""One model for several sites."""

from layouts import LYON, Layout
from synthetic import MUNICH, weather

from heliocast.core.sun import Site
from heliocast.training.trainer import NetworkTrainer


def test_pooled_one_step_validation_examples_are_no_training_examples(tmp_path, monkeypatch):
    fits = []
    monkeypatch.setattr(
        NetworkTrainer, "fit", lambda _, fit, is_alone: fits.append(fit) or fit.start()
    )
    sites = MUNICH, LYON, Site("bern", 46.9, 7.4, 540.0, "Europe/Zurich")
    Layout(sites).train(tmp_path, "mlp", settings={"model.strategy": "recursive"})
    fit = fits[0]
    assert fit.train.in_sequence
    train_ends, validation_ends = (
        batch.timeline.end[batch.future_rows] for batch in (fit.train, fit.validation)
    )
    assert set(fit.validation.site) == {0, 1, 2} and train_ends.max() < validation_ends.min()


def test_a_finer_file_is_pooled_with_one_at_the_step(tmp_path):
    layout = Layout((MUNICH, LYON), settings={"data.step": "1h"})
    frames = layout.frames() | {"lyon": weather(LYON, days=20, step="10min")}
    assert set(layout.train(tmp_path, "ar", frames).forecasts["site"]) == {"munich", "lyon"}
