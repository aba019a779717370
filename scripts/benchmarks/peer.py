"""The default LSTM against neuralforecast on bon, as whole processes on one thread each."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from benchmarks.common import (
    ONE_THREAD,
    ROOT,
    command,
    compile_sources,
    heliocast,
    peers_python,
    side_by_side,
)
from benchmarks.surfrad import LEADS, figure, rmse, slashed, words


def run(shared: Path) -> list[dict]:
    peer = [peers_python(), Path(__file__).with_name("neuralforecast_mlp.py")]
    compile_sources(ROOT / "src")
    with TemporaryDirectory() as folder:
        file = shared / "data/surfrad/bon_15min_qc.csv"
        train = ["train", "model=lstm", *words(shared, "bon"), f"hydra.run.dir={folder}"]
        our_time, their_time = side_by_side(
            lambda: heliocast(*train, env=ONE_THREAD),
            lambda: command(*peer, file, f"{folder}/peer.parquet", env=ONE_THREAD),
            repeats=3,
        )
        ours = pd.read_parquet(f"{folder}/forecasts.parquet").query("scored")
        theirs = pd.read_parquet(f"{folder}/peer.parquet")
    keys = {"end": "ds", "issue_time": "cutoff"}
    theirs = theirs.assign(
        **{key: pd.to_datetime(theirs[own], utc=True) for key, own in keys.items()}
    )
    both = ours.merge(theirs[[*keys, "ghi"]], on=list(keys))
    both = both[~both["end"].between("2024-02-29T00:00Z", "2024-03-01T00:00Z", "left")]
    our_rmse, their_rmse = rmse(both), rmse(both.assign(forecast=both["ghi"]))
    times = f"{our_time:.1f} s against {their_time:.1f} s"
    return [
        figure(f"Time over neuralforecast's ({times})", our_time / their_time, "at most 0.40"),
        figure("Our RMSE", slashed(our_rmse[list(LEADS)])),
        figure("neuralforecast's RMSE", slashed(their_rmse[list(LEADS)])),
        figure("Leads at which ours is lower", int((our_rmse < their_rmse).sum()), "12"),
    ]
