"""The default LSTM against neuralforecast's on bon, as whole processes."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from benchmarks.common import command, heliocast, peers_python, side_by_side
from benchmarks.surfrad import LEADS, figure, rmse, slashed, words


def run(shared: Path) -> list[dict]:
    peer = [peers_python(), Path(__file__).with_name("neuralforecast_lstm.py")]
    with TemporaryDirectory() as folder:
        file = shared / "data/surfrad/bon_15min_qc.csv"
        train = ["train", "model=lstm", *words(shared, "bon"), f"hydra.run.dir={folder}"]
        our_time, their_time = side_by_side(
            lambda: heliocast(*train), lambda: command(*peer, file, f"{folder}/peer.csv")
        )
        ours = pd.read_parquet(f"{folder}/forecasts.parquet").query("scored")
        theirs = pd.read_csv(f"{folder}/peer.csv")
    keys = {"end": "ds", "issue_time": "cutoff"}
    theirs = theirs.assign(
        **{key: pd.to_datetime(theirs[own], utc=True) for key, own in keys.items()}
    )
    both = ours.merge(theirs[[*keys, "LSTM"]], on=list(keys))
    our_rmse, their_rmse = rmse(both), rmse(both.assign(forecast=both["LSTM"].clip(0)))
    times = f"{our_time:.1f} s against {their_time:.0f} s"
    return [
        figure(f"Time over neuralforecast's ({times})", our_time / their_time, "at most 0.25"),
        figure("Our RMSE", slashed(our_rmse[list(LEADS)])),
        figure("neuralforecast's RMSE", slashed(their_rmse[list(LEADS)])),
        figure("Leads at which ours is lower", int((our_rmse < their_rmse).sum()), "12"),
    ]
