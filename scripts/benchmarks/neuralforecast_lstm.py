"""neuralforecast's recurrent LSTM on bon, for the peers' environment: FILE OUT.

It has the same clear sky and zenith as future inputs, and its own default training.
"""

import sys

import pandas as pd
from neuralforecast import NeuralForecast
from neuralforecast.models import LSTM

KNOWN = {"clear-sky_GHI": "clear_sky", "zenith_angle": "zenith"}

if __name__ == "__main__":
    data = pd.read_csv(sys.argv[1], parse_dates=["timestamp"])
    data = data.rename(columns={"timestamp": "ds", "measured_GHI": "y", **KNOWN})
    data = data[["ds", "y", *KNOWN.values()]].fillna(0).assign(unique_id="bon")
    model = LSTM(
        h=12,
        input_size=16,
        recurrent=True,
        futr_exog_list=list(KNOWN.values()),
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    test_size = int((data["ds"] > "2024-01-01").sum())
    peer = NeuralForecast([model], freq="15min")
    peer.cross_validation(data, n_windows=None, test_size=test_size).to_csv(sys.argv[2])
