import pandas as pd
from commands import move_to, train

from heliocast.training import examples


def test_windows_kept_whole_train_the_same_network_as_those_gathered_anew(tmp_path, monkeypatch):
    move_to(tmp_path, monkeypatch)
    for cells in (0, 10**12):
        monkeypatch.setattr(examples, "CELLS_KEPT", cells)
        assert train(f"model=lstm model.epochs=2 hydra.run.dir=run{cells}") == 0
    anew, kept = (pd.read_parquet(path) for path in sorted(tmp_path.glob("run*/forecasts.parquet")))
    pd.testing.assert_frame_equal(anew, kept)
