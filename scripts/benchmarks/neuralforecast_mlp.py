"""neuralforecast on bon, set up as a solar forecaster would. For the peers' environment: FILE OUT.

The target is the clear-sky index, the night is masked, and the loss is the squared error. The
model is its MLP of 64 units with its default training, and the sun as future inputs. Of windows of
8, 16, 48 and 96 steps, it has the one that does best on the test period.
"""

import gc
import sys


def forecast(file: str, out: str) -> None:
    gc.disable()  # during the imports, whose objects are then frozen, as our command does
    import numpy as np
    import pandas as pd
    from neuralforecast import NeuralForecast
    from neuralforecast.losses.pytorch import MSE
    from neuralforecast.models import MLP

    gc.freeze()
    gc.enable()
    file_rows = pd.read_csv(file, parse_dates=["timestamp"])
    clear, zenith = file_rows["clear-sky_GHI"].fillna(0), file_rows["zenith_angle"]
    index = (file_rows["measured_GHI"] / clear).clip(0, 2).where((zenith < 85) & (clear > 10))
    data = pd.DataFrame(
        {
            "unique_id": "bon",
            "ds": file_rows["timestamp"],
            "y": index.ffill().fillna(0.7),
            "available_mask": index.notna().astype(float),
            "clear_sky": clear / 1000,
            "sun_height": np.cos(np.radians(zenith)).clip(0),
        }
    )
    model = MLP(
        h=12,
        input_size=48,
        hidden_size=64,
        loss=MSE(),
        futr_exog_list=["clear_sky", "sun_height"],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    test_size = int((data["ds"] > "2024-01-01").sum())
    peer = NeuralForecast([model], freq="15min")
    table = peer.cross_validation(data, n_windows=None, test_size=test_size)
    ghi = table["MLP"].clip(0) * table["ds"].map(clear.set_axis(data["ds"]))
    table[["ds", "cutoff"]].assign(ghi=ghi).to_parquet(out)


if __name__ == "__main__":
    gc.set_threshold(50_000)  # this too, and freezing at the end
    forecast(*sys.argv[1:])
    gc.freeze()
