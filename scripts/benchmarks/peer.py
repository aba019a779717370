"""The default LSTM against neuralforecast, as whole processes: on bon, and on sixteen farms."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from benchmarks import taiwan
from benchmarks.common import (
    EVERY_CORE,
    KEEP_MEMORY,
    ONE_THREAD,
    ROOT,
    Cost,
    compile_sources,
    cost_of,
    peers_python,
    training_cost,
)
from benchmarks.surfrad import LEADS, figure, rmse, slashed, words

FLEET_TEST_START = taiwan.PROTOCOL["split.test_start"]
FLEET_LEADS = range(10, 190, 10)  # minutes


def run(shared: Path) -> list[dict]:
    return [row for part in (bon, fleet, fleet_two_cores) for row in part(shared)]


def bon(shared: Path) -> list[dict]:
    """One thread each. The times are the medians of three turns."""
    peer = [peers_python(), Path(__file__).with_name("neuralforecast_mlp.py")]
    compile_sources(ROOT / "src")
    with TemporaryDirectory() as folder:
        file = shared / "data/surfrad/bon_15min_qc.csv"
        train = ["model=lstm", *words(shared, "bon"), f"hydra.run.dir={folder}"]
        turns = [
            (
                training_cost(*train, env=ONE_THREAD),
                cost_of(*peer, file, f"{folder}/peer.parquet", env=ONE_THREAD),
            )
            for _ in range(3)
        ]
        ours = pd.read_parquet(f"{folder}/forecasts.parquet").query("scored")
        theirs = _with_our_times(pd.read_parquet(f"{folder}/peer.parquet"))
    both = ours.merge(theirs[["end", "issue_time", "ghi"]], on=["end", "issue_time"])
    both = both[~both["end"].between("2024-02-29T00:00Z", "2024-03-01T00:00Z", "left")]
    our_rmse, their_rmse = rmse(both), rmse(both.assign(forecast=both["ghi"]))
    our_cost, their_cost = (Cost(*each) for each in np.median(turns, axis=0))
    return [
        *_times(our_cost, their_cost, "at most 0.45"),
        figure("Our RMSE", slashed(our_rmse[list(LEADS)])),
        figure("neuralforecast's RMSE", slashed(their_rmse[list(LEADS)])),
        figure("Leads at which ours is lower", int((our_rmse < their_rmse).sum()), "12"),
    ]


def fleet(shared: Path) -> list[dict]:
    """Taiwan's farms, without quantiles or neighbours, on one thread each."""
    with TemporaryDirectory() as folder:
        our_cost, their_cost = _fleet_costs(shared, folder, ONE_THREAD)
        columns = ["site", "issue_time", "end", "lead_minutes", "forecast"]
        ours = pd.read_parquet(f"{folder}/forecasts.parquet", columns=columns)
        theirs = _with_our_times(pd.read_parquet(f"{folder}/peer.parquet"))
    theirs["lead_minutes"] = (theirs["end"] - theirs["issue_time"]) // pd.Timedelta("1min")
    # The peer issues nothing whose horizon passes the end of the data.
    ours = ours[ours["issue_time"].between(theirs["issue_time"].min(), theirs["issue_time"].max())]
    our_rmse = taiwan.by_farm(shared, ours, leads=FLEET_LEADS).mean()
    their_rmse = taiwan.by_farm(shared, theirs, leads=FLEET_LEADS).mean()
    memory = f"Our peak memory, in GB (neuralforecast's: {their_cost.gigabytes:.1f})"
    return [
        *_times(our_cost, their_cost, "at most 0.55"),
        figure(memory, our_cost.gigabytes, "under 1.5"),
        figure("Our RMSE", slashed(our_rmse[list(taiwan.LEADS)], 2)),
        figure("neuralforecast's RMSE", slashed(their_rmse[list(taiwan.LEADS)], 2)),
        figure("Leads at which ours is lower", int((our_rmse < their_rmse).sum()), "18"),
    ]


def fleet_two_cores(shared: Path) -> list[dict]:
    """The same with the threads and processes left to each side, on two idle cores."""
    with TemporaryDirectory() as folder:
        return _times(*_fleet_costs(shared, folder, EVERY_CORE), "at most 0.40")


def fleet_words(sites: Path) -> list[str]:
    """Our run on a fleet."""
    split = f"split.test_start={FLEET_TEST_START}"
    return ["model=lstm", f"data.sites={sites}", "horizon=3h", split]


def _fleet_costs(shared: Path, folder: str, cores: dict[str, str]) -> tuple[Cost, Cost]:
    """Ours and the peer's. Both leave their forecasts in the folder."""
    sites = shared / "data/taiwan/sites.csv"
    peer = [peers_python(), Path(__file__).with_name("neuralforecast_fleet.py")]
    compile_sources(ROOT / "src")
    env = cores | KEEP_MEMORY
    return (
        training_cost(*fleet_words(sites), f"hydra.run.dir={folder}", env=env),
        cost_of(*peer, sites, FLEET_TEST_START, f"{folder}/peer.parquet", env=env),
    )


def _times(ours: Cost, theirs: Cost, target: str) -> list[dict]:
    wall = f"{ours.seconds:.1f} s against {theirs.seconds:.1f} s"
    cpu = f"{ours.cpu_seconds:.1f} s against {theirs.cpu_seconds:.1f} s"
    return [
        figure(f"Time over neuralforecast's ({wall})", ours.seconds / theirs.seconds, target),
        figure(f"The same in CPU time ({cpu})", ours.cpu_seconds / theirs.cpu_seconds),
    ]


def _with_our_times(table: pd.DataFrame) -> pd.DataFrame:
    """The peer's forecasts, with their times in UTC and under our names."""
    return table.assign(
        end=pd.to_datetime(table["ds"], utc=True),
        issue_time=pd.to_datetime(table["cutoff"], utc=True),
    )
