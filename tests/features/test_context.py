"""The summaries of the last hours that a batch gives."""

import numpy as np
from runs import train
from synthetic import weather


def test_the_context_has_the_sign_and_size_of_what_it_names(tmp_path, monkeypatch):
    batches = []
    monkeypatch.setattr("heliocast.models.mlp.Mlp.fit", lambda _, batch: batches.append(batch))
    monkeypatch.setattr("heliocast.models.mlp.Mlp.by_gradient", False)
    monkeypatch.setattr("heliocast.models.mlp.Mlp.predict", lambda _, b: np.ones((len(b), b.leads)))
    train(tmp_path, weather(), "mlp", model__transforms=["clear_sky_index"])
    batch = batches[0][batches[0].past_mask(3).all(axis=1)]
    index, recent = batch.past(3), batch.recent
    np.testing.assert_allclose(recent["last index"], (index[:, 2] - 0.7) / 0.3, atol=1e-5)
    np.testing.assert_allclose(recent["move"], 5 * (index[:, 2] - index[:, 1]), atol=1e-5)
    height = np.cos(np.radians(batch.timeline.zenith[batch.last_rows]))
    for name, values in {"mean 3h": index.mean(axis=1), "sun height": height}.items():
        assert np.corrcoef(recent[name], values)[0, 1] > 0.95
