"""Downloading weather forecasts from Open-Meteo, into a folder that `data.nwp` can name.

`OpenMeteo.fetch_latest` adds the newest forecast, and `OpenMeteo.fetch_past_runs` the past runs
that the folder lacks. Those come from the single-runs API. The historical-forecast API would leak
the future: it joins the first hours of each run, and so is far better than any real forecast for
tomorrow. The folder is also called the archive.
"""

import json
import logging
import os
import re
import sys
from pathlib import Path
from typing import Any, Self

import httpx
import numpy as np
import pandas as pd
from tqdm import tqdm

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.errors import HeliocastError
from heliocast.core.files import write_text
from heliocast.data.fetch.client import (
    RETRY_STATUSES,
    Client,
    Clock,
    Limit,
    RefusedError,
    parse_url,
)
from heliocast.data.weather import fetched_folder as archive
from heliocast.data.weather.variables import SUM, in_pvlib_units, known_as

log = logging.getLogger(__name__)

API_KEY_VARIABLE = "OPEN_METEO_API_KEY"
ENDPOINT = "/v1/forecast"
DEFAULT_MODEL = "ecmwf_ifs"  # the only one with past runs from before 2026
DEFAULT_DAYS = 4  # whole UTC days from today, so at least 72 h ahead
MAX_DAYS = 16
# The variables that are fetched, with the service's default units.
# Up to ten variables count as one call.
HOURLY = {
    "shortwave_radiation": "W/m²",
    "direct_normal_irradiance": "W/m²",
    "diffuse_radiation": "W/m²",
    "temperature_2m": "°C",
    "dew_point_2m": "°C",
    "relative_humidity_2m": "%",
    "cloud_cover": "%",
    "surface_pressure": "hPa",
    "wind_speed_10m": "km/h",
    "precipitation": "mm",
}
# The free plan allows 600, 5,000 and 10,000 calls. A request for 16 days counts as 16/14 of a call.
LIMITS = (Limit(500, MINUTE), Limit(4_200, HOUR), Limit(8_500, DAY))
RUN_INTERVAL = 6 * HOUR
FIRST_RUNS = {DEFAULT_MODEL: "2024-03-14"}
FIRST_RUN_OF_OTHERS = "2026-04-02"
# From a run's time until it is served, at the longest that the service documents. The first pattern
# that fits the start of a model's name counts.
DELAYS = {
    "ecmwf|bom": 9 * HOUR,
    "ukmo|(cmc_)?gem|jma": 6.5 * HOUR,
    "(dwd_|meteoswiss_)?icon|gfs|ncep|meteofrance|arpege|arome|(knmi|dmi)_harmonie": 6 * HOUR,
}
UNKNOWN_DELAY = 9 * HOUR
MISSING_RUNS = ".missing-runs"  # the file that lists the runs not to ask for again
MISSING_FOR_GOOD = 3 * DAY  # a run that is absent at this age will never come
MAX_START_FROM_RUN = 2 * DAY  # a reply that starts further from the run's time is another run
NO_SUCH_RUN = re.compile(r"\bruns?\b|no data|not available", re.IGNORECASE)
SAME_PLACE_DEGREES = 0.02
# Once a reply has begun with status 200, the server can only put an error into its text.
STREAMED_ERROR = re.compile(rb"Unexpected error while streaming data:?(.*)", re.DOTALL)
STREAMED_NO_SUCH_RUN = "modelRunUnavailable"
STREAM_WAITS = (2, 8)  # seconds before each new attempt after such an error
MAX_BROKEN_IN_A_ROW = 5  # past runs whose replies break off, before the service counts as down


class BrokenReplyError(HeliocastError):
    """The server broke off a reply that it had begun."""

    def __init__(self, host: str, reason: str) -> None:
        super().__init__(f"{host} broke off its reply: {reason}. Fetch again later.")
        self.reason = reason


class NoSuchRunError(HeliocastError):
    """The service says that it does not have a past run."""


def delay_of(weather_model: str) -> pd.Timedelta:
    """How long after its issue time a run of this model is surely served."""
    for pattern, delay in DELAYS.items():
        if re.match(pattern, weather_model):
            return delay
    return UNKNOWN_DELAY


def fetch_latest(
    latitude: float,
    longitude: float,
    folder: str | Path,
    *,
    url: str | None = None,
    weather_model: str | None = None,
    days: int = DEFAULT_DAYS,
    clock: Clock | None = None,
) -> Path:
    """Add the newest forecast to a site's archive, as available from now.

    Args:
        latitude, longitude: Degrees north and east.
        folder: The archive, which `data.nwp` can name. It is created if need be.
        url: A server to ask in place of open-meteo.com.
        weather_model: Open-Meteo's name for one. The default is the archive's, else `ecmwf_ifs`.
        days: The forecast's length, in UTC days from today.
        clock: Tells the time, and waits between attempts.

    Returns:
        The new file. After a `HeliocastError`, the archive is as it was.
    """
    with OpenMeteo(url, weather_model, days, clock) as service:
        return service.fetch_latest(latitude, longitude, Path(folder))


class OpenMeteo:
    """A session with the service. Sites that are fetched in one share its rate limits."""

    def __init__(
        self, url: str | None, weather_model: str | None, days: int, clock: Clock | None = None
    ) -> None:
        if weather_model and not re.fullmatch(r"\w+", weather_model):
            raise HeliocastError(
                f"weather_model={weather_model} must name one model, such as {DEFAULT_MODEL}."
            )
        self._url = parse_url(url) if url else None
        self._weather_model = weather_model
        self._days = days
        self._api_key = os.environ.get(API_KEY_VARIABLE, "").strip()
        limits = () if self._api_key else LIMITS  # paid plans have none
        self._client = Client(clock or Clock(), limits, self._api_key)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._client.__exit__(*exception)

    def endpoint(self, api: str) -> httpx.URL:
        """The address of `api`, the first part of the host's name. `url=` replaces all of them."""
        if self._url:
            path = self._url.path.rstrip("/").removesuffix(ENDPOINT)
            return self._url.copy_with(path=path + ENDPOINT)
        prefix = "customer-" if self._api_key else ""
        return httpx.URL(f"https://{prefix}{api}.open-meteo.com{ENDPOINT}")

    def fetch_latest(self, latitude: float, longitude: float, folder: Path) -> Path:
        """Add the newest forecast to the archive in `folder`, and return its file."""
        query = self._query(latitude, longitude, folder)
        try:
            values = self._forecast("api", query)
        except RefusedError as error:
            if error.status in RETRY_STATUSES:
                raise
            raise HeliocastError(
                f"{error} Check the coordinates, weather_model, url and {API_KEY_VARIABLE}."
            ) from None
        if values.empty:
            raise HeliocastError(
                f"{query['models']} gives no irradiance at {latitude:g}, {longitude:g}. "
                "In an outage, fetch again later. Else choose another weather_model."
            )
        # The reply does not say which run it is from, so it is known only from this moment.
        fetched = self._client.clock.now().tz_convert("UTC").floor("s")
        if values["time"].max() <= fetched:
            log.warning("The forecast ends at %s, which is past.", values["time"].max())
        return _store(folder, query, values, fetched, fetched, "latest")

    def fetch_past_runs(
        self,
        latitude: float,
        longitude: float,
        folder: Path,
        since: pd.Timestamp,
        delay: pd.Timedelta | None = None,
    ) -> tuple[int, int]:
        """Add the runs from `since` on that the archive lacks, each available `delay` late.

        A run that the service says it does not have is noted, and not asked for again. One that
        comes empty or broken, as in an outage, is asked for again the next time.

        Returns:
            How many runs were added, and how many the service did not give.
        """
        query = self._query(latitude, longitude, folder)
        model = query["models"]
        now = self._client.clock.now()
        if delay is None:
            delay = delay_of(model)
        runs = _run_times(model, since, now - delay)
        absent = [run for run in runs if not archive.run_path(folder, run, "run").exists()]
        missing = _read_missing(folder)
        wanted = [run for run in absent if run.isoformat() not in missing]
        progress = tqdm(
            wanted,
            desc=folder.name,
            total=len(runs),
            initial=len(runs) - len(wanted),
            unit="run",
            mininterval=0.2 if sys.stderr.isatty() else 30,  # a log file needs few updates
        )
        added = 0
        broken_in_a_row = 0
        for run in progress:
            try:
                values = self._past_run(query, run)
            except NoSuchRunError:
                if now - run > MISSING_FOR_GOOD:
                    missing.add(run.isoformat())
                    write_text(folder / MISSING_RUNS, "\n".join(sorted(missing)) + "\n")
                continue
            except BrokenReplyError as error:
                broken_in_a_row += 1
                if broken_in_a_row >= MAX_BROKEN_IN_A_ROW:
                    raise
                log.warning("The run of %s is left for now. %s", f"{run:%Y-%m-%d %H:%M}", error)
                continue
            broken_in_a_row = 0
            if not values.empty:
                _store(folder, query, values, run, run + delay, "run")
                added += 1
        unavailable = len(absent) - added
        if runs and unavailable == len(runs):
            (folder / MISSING_RUNS).unlink(missing_ok=True)
            raise HeliocastError(
                f"The service gave no run of {model} since {runs[0]:%Y-%m-%d}. "
                "Check since= and weather_model=, or fetch again later."
            )
        return added, unavailable

    def _past_run(self, query: dict[str, Any], run: pd.Timestamp) -> pd.DataFrame:
        """The values of the run that was issued at that time. In an outage there may be none."""
        try:
            values = self._forecast("single-runs-api", query | {"run": f"{run:%Y-%m-%dT%H:%M}"})
        except RefusedError as error:
            if error.status == httpx.codes.BAD_REQUEST and NO_SUCH_RUN.search(error.reason):
                raise NoSuchRunError(str(error)) from None
            raise
        except BrokenReplyError as error:
            if STREAMED_NO_SUCH_RUN in error.reason:
                raise NoSuchRunError(str(error)) from None
            raise
        if not values.empty and abs(values["time"].min() - run) > MAX_START_FROM_RUN:
            raise HeliocastError(
                f"Asked for the run of {run:%Y-%m-%d %H:%M}, the server gave a forecast from "
                f"{values['time'].min():%Y-%m-%d}. It does not serve past runs: leave out since=."
            )
        return values

    def _forecast(self, api: str, query: dict[str, Any]) -> pd.DataFrame:
        """The values of one reply. One that breaks off is asked for a few more times."""
        url = self.endpoint(api)
        waits = list(STREAM_WAITS)
        while True:
            body = self._client.get(url, query)
            streamed_error = STREAMED_ERROR.search(body)
            if streamed_error is None:
                return _parse_reply(body)
            reason = self._client.fit_to_show(streamed_error[1].decode(errors="replace").strip())
            if STREAMED_NO_SUCH_RUN in reason or not waits:
                raise BrokenReplyError(url.netloc.decode(), reason)
            log.info("%s: %s. Trying again in %d s.", url.host, reason, waits[0])
            self._client.clock.sleep(waits.pop(0))

    def _query(self, latitude: float, longitude: float, folder: Path) -> dict[str, Any]:
        """The parameters for an archive, which holds one place and one weather model."""
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise HeliocastError(
                f"Cannot make the folder {folder}: {error.strerror}. Choose another place."
            ) from error
        model = self._weather_model or DEFAULT_MODEL
        if about := archive.read_about(folder):
            model = self._weather_model or about["weather_model"]
            moved = max(abs(about["latitude"] - latitude), abs(about["longitude"] - longitude))
            if moved > SAME_PLACE_DEGREES or model != about["weather_model"]:
                raise HeliocastError(
                    f"{folder} holds forecasts of {about['weather_model']} for "
                    f"{about['latitude']:g}, {about['longitude']:g}. Give each place and weather "
                    "model a folder of its own."
                )
        return {
            "latitude": latitude,
            "longitude": longitude,
            "hourly": ",".join(HOURLY),
            "models": model,
            "forecast_days": self._days,
            "timezone": "GMT",
        }


def _run_times(model: str, since: pd.Timestamp, until: pd.Timestamp) -> list[pd.Timestamp]:
    """The issue times of the model's runs in that period, as far back as the service keeps them."""
    first = pd.Timestamp(FIRST_RUNS.get(model, FIRST_RUN_OF_OTHERS), tz="UTC")
    if since < first:
        log.warning("The service keeps runs of %s only from %s on.", model, first.date())
    start = max(since, first).ceil(RUN_INTERVAL)
    return list(pd.date_range(start, until.tz_convert("UTC"), freq=RUN_INTERVAL))


def _store(
    folder: Path,
    query: dict[str, Any],
    values: pd.DataFrame,
    issue_time: pd.Timestamp,
    available_time: pd.Timestamp,
    kind: str,
) -> Path:
    """Write a run's file, and the folder's description if this is its first run."""
    if not (folder / archive.ABOUT).exists():
        archive.write_about(folder, query["latitude"], query["longitude"], query["models"])
    path = archive.run_path(folder, issue_time, kind)
    archive.write_run(path, values, issue_time, available_time)
    return path


def _read_missing(folder: Path) -> set[str]:
    """The issue times of the runs that the service has said it does not have."""
    try:
        return set((folder / MISSING_RUNS).read_text(encoding="utf-8", errors="replace").split())
    except OSError:
        return set()


def _parse_reply(body: bytes) -> pd.DataFrame:
    """The hours of a reply that have a GHI, in the archive's columns. Anything odd is refused."""
    try:
        reply = json.loads(body)
        hourly = reply["hourly"]
        units = HOURLY | reply.get("hourly_units", {})
        times = pd.to_datetime(hourly["time"], format="ISO8601", utc=True)
        table = pd.DataFrame({"time": times - pd.Timedelta(seconds=reply["utc_offset_seconds"])})
        for name in HOURLY:
            values = np.array(hourly.get(name, [None] * len(times)), dtype=float)
            described = f"{name} ({units[name]})"
            column, values = in_pvlib_units(str(known_as(name)), values, name, described, "W/m2")
            if column.startswith(SUM):
                values = values / HOUR.total_seconds()
            table[column.removeprefix(SUM)] = values
    except (ValueError, TypeError, KeyError, AttributeError):
        raise HeliocastError(
            "The server's reply is not an Open-Meteo forecast, so nothing was stored. "
            "Check url=, or fetch again later."
        ) from None
    return table.dropna(subset=["time", "ghi"])
