"""`check_model`: the rules that every model keeps, tried on a small made-up site."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from heliocast.core.clock import HOUR
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import Site, sun_table
from heliocast.data.reader import Reader
from heliocast.forecast.forecaster import load
from heliocast.models.base import Model
from heliocast.training.arguments import job_for
from heliocast.training.hydra.job import Job
from heliocast.training.record import cause_of
from heliocast.training.run import run_job

SITE = Site("check", 48.1, 11.6, 520.0, "Europe/Berlin")
GHI_SOURCE = Source(
    name=SITE.name,
    latitude=SITE.latitude,
    longitude=SITE.longitude,
    altitude=SITE.altitude,
    local_timezone=SITE.local_timezone,
    past=("temp_air",),
)
EDGES = pd.date_range("2023-04-01", "2023-05-21", freq="1h", tz="UTC")
# The issue time that is forecast live, and after which the data are altered.
CUT = pd.Timestamp("2023-05-12T10:00Z")
KW_PER_W_M2 = 0.008  # the made-up plant's kW for each W/m² of GHI
HOURS_BETWEEN_RUNS = 12
HOURS_OF_A_RUN = 24
RUN_SETTINGS = {
    "quantiles": [0.1, 0.9],
    "split.test_start": "2023-05-06",
    "figures": False,
    "logger": None,
    "trainer.max_epochs": 2,
    "trainer.enable_progress_bar": False,
}
VALUES = ["forecast", "q10", "q90"]
TOLERANCE = 0.01  # W/m²
MAX_FALLBACK = 0.25  # a model that leaves more of the scored rows to a fallback fails


@dataclass(frozen=True)
class Case:
    """One kind of data that a model must work on.

    Attributes:
        source: How `frame` is read.
        frame: The measurements, whose column `value` is GHI or power.
        runs: The weather forecasts, if there are any.
    """

    source: Source
    frame: pd.DataFrame
    runs: pd.DataFrame | None = None

    @property
    def tolerance(self) -> float:
        return TOLERANCE * KW_PER_W_M2 if self.source.power else TOLERANCE

    def with_another_future(self) -> "Case":
        """This case, with everything changed that becomes known after `CUT`."""
        frame = self.frame.copy()
        frame.loc[frame["time"] > CUT, "value"] *= 0.8
        frame.loc[frame["time"] > CUT, "temp_air"] += 5
        if self.runs is None:
            return replace(self, frame=frame)
        runs = self.runs.copy()
        runs.loc[runs["issue_time"] > CUT, "ghi"] *= 0.8
        return replace(self, frame=frame, runs=runs)


def check_model(
    model: type[Model] | str,
    settings: Mapping[str, Any] | None = None,
    *,
    config_dir: str | Path | None = None,
) -> None:
    """Check that a model keeps the rules of the built-in ones. It takes some seconds.

    The model must answer, repeat itself under one seed, see nothing after an issue time, and give
    the backtest's forecast again once it has been saved and loaded. It is tried on GHI alone, on
    GHI with weather forecasts, and on a plant's power.

    Args:
        model: A subclass of `Model` or `Network`, or the name of a model's YAML file.
        settings: Its `model.*` keys without their prefix, such as `{"window": 4}`.
        config_dir: The folder with `model/NAME.yaml`, for a name of your own.

    Raises:
        HeliocastError: It names the first rule that is broken, and the usual cause.
    """
    model_keys = {f"++model.{key}": value for key, value in (settings or {}).items()}
    job = job_for({"model": model, **RUN_SETTINGS, **model_keys}, config_dir)
    frame = _measurements()
    ghi = Case(replace(GHI_SOURCE, ghi="value"), frame)
    _check_case(job, ghi, repeat=True)

    power = frame.assign(value=KW_PER_W_M2 * frame["value"])
    further_cases = {
        "With weather forecasts": replace(ghi, runs=_weather_runs(frame)),
        "On a plant's power": Case(replace(GHI_SOURCE, power="value", unit="kW"), power),
    }
    for description, case in further_cases.items():
        try:
            _check_case(job, case, repeat=False)
        except Exception as error:
            raise HeliocastError(f"{description}, {job.model} fails: {cause_of(error)}") from error


def _check_case(job: Job, case: Case, repeat: bool) -> None:
    """Check the rules on one kind of data. `repeat` also checks that a second run is the same."""
    with _backtest(job, case) as (folder, table):
        if table.loc[table["scored"], "fallback"].mean() > MAX_FALLBACK:
            raise HeliocastError(f"{job.model} gives NaN for most forecasts, though it has data.")
        forecaster = load(folder)
        measured = case.frame[case.frame["time"] <= CUT]
        weather: dict[str, Any] = {}
        if case.runs is not None:
            weather["nwp"] = folder / "runs.parquet"
        for _ in range(2):  # the second time shows whether predict has changed anything
            live = forecaster.forecast(measured, at=CUT, **weather)
            if not _same(live, table[table["issue_time"] == CUT], case):
                raise HeliocastError(
                    f"Once saved and loaded, {job.model} does not repeat the backtest. Keep all "
                    "that it learns in self.state, change nothing in predict, and read no more "
                    "than its lags."
                )
    if repeat:
        with _backtest(job, case) as (_, again):
            if not _same(again, table, case):
                raise HeliocastError(
                    f"{job.model} differs from run to run. Seed it with self.seed."
                )
    with _backtest(job, case.with_another_future()) as (_, altered):
        earlier = table["issue_time"] <= CUT
        if not _same(altered[earlier], table[earlier], case):
            raise HeliocastError(
                f"{job.model} sees the future: later data change its earlier forecasts. In "
                "predict, treat each issue time of the batch by itself."
            )


@contextmanager
def _backtest(job: Job, case: Case) -> Iterator[tuple[Path, pd.DataFrame]]:
    """Run the job in a temporary folder, and give that and the test forecasts."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        source = case.source
        if case.runs is not None:
            case.runs.to_parquet(folder / "runs.parquet")
            source = replace(source, nwp=str(folder / "runs.parquet"), nwp_delay="1h")
        run_job(job, folder, [Reader(source, frame=case.frame).read()])
        yield folder, pd.read_parquet(folder / "forecasts.parquet")


def _same(table: pd.DataFrame, expected: pd.DataFrame, case: Case) -> bool:
    return np.allclose(table[VALUES], expected[VALUES], rtol=0, atol=case.tolerance)


def _measurements() -> pd.DataFrame:
    """Seven weeks of hourly GHI, under clouds that last a while."""
    noise = np.random.default_rng(0).normal(size=len(EDGES) - 1)
    clearness = lfilter([0.9], [1, -0.9], noise) + 0.5
    index = 0.15 + 0.95 / (1 + np.exp(-clearness))
    ghi = index * sun_table(SITE, EDGES)["clear_sky"]
    return pd.DataFrame({"time": EDGES[1:], "value": ghi, "temp_air": 10 + ghi / 50 + noise})


def _weather_runs(frame: pd.DataFrame) -> pd.DataFrame:
    """Two runs a day, each the measured GHI with errors of up to 30 %."""
    first_rows = np.arange(0, len(frame) - HOURS_OF_A_RUN + 1, HOURS_BETWEEN_RUNS)
    rows = (first_rows[:, None] + np.arange(HOURS_OF_A_RUN)).ravel()
    errors = np.random.default_rng(1).uniform(0.7, 1.3, len(rows))
    return pd.DataFrame(
        {
            "issue_time": frame["time"].array[first_rows.repeat(HOURS_OF_A_RUN)] - HOUR,
            "time": frame["time"].array[rows],
            "ghi": frame["value"].to_numpy()[rows] * errors,
        }
    )
