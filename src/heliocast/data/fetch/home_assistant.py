"""Downloading a plant's measurements from the statistics of Home Assistant's recorder.

`HomeAssistant.set_up` checks the sensors and prepares a folder, which `home_folder` describes.
`HomeAssistant.fetch` then adds what the folder lacks. Statistics are used in place of the sensors'
states because they are kept for good, and are already free of counter resets and changes of unit.
"""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeVar
from zoneinfo import ZoneInfo

import httpx
import numpy as np
import pandas as pd
from pydantic import BaseModel, TypeAdapter

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.sun import Site
from heliocast.data.daylight import daylight
from heliocast.data.fetch import home_folder
from heliocast.data.fetch.client import Client, Clock, RefusedError, parse_url
from heliocast.data.fetch.home_folder import POWER, Home
from heliocast.data.findings import listing
from heliocast.data.measurements.curtailment import parse_condition

Reply = TypeVar("Reply")

TOKEN_VARIABLE = "HOME_ASSISTANT_TOKEN"
TOKEN_ADVICE = (
    "As an administrator, make a long-lived access token under Profile, Security, and put it in "
    f"the environment variable {TOKEN_VARIABLE}."
)
SITE_NAME = "home"
STATISTICS = "/api/services/recorder/get_statistics"
UNITS = {"power": "kW", "energy": "kWh"}  # Home Assistant converts to these
POWER_UNIT = re.compile("[mkMGT]?W")
ENERGY_UNIT = re.compile("[mkMGT]?(Wh|J)")
FULL_BATTERY = ">=99"  # %
FIRST_STATISTICS = pd.Timestamp("2000-01-01", tz="UTC")
REQUEST_SPAN = 30 * DAY  # a Raspberry Pi answers a request for this much in a few seconds
OVERLAP = 2 * DAY  # this much is asked for again, since some integrations report late
CONTEXT = DAY  # this much is read before a span, to tell whether its first rows follow a gap
WAKING_ELEVATION = 10.0  # degrees; under a lower sun, an inverter that sends nothing is asleep
SILENT_HOURS = 2  # a sensor that sends nothing for this many hours of higher sun is reported


class Period(NamedTuple):
    """A kind of statistics: its name in Home Assistant, its folder, and how far back to ask."""

    name: str
    folder: str
    step: pd.Timedelta
    memory: pd.Timedelta


HOURLY = Period("hour", home_folder.HOURLY, HOUR, 36_500 * DAY)
FINE = Period("5minute", home_folder.FINE, 5 * MINUTE, 90 * DAY)  # by default it keeps 10 days


class Config(BaseModel):
    """What is needed of `/api/config`."""

    latitude: float
    longitude: float
    elevation: float = 0
    time_zone: ZoneInfo


class State(BaseModel):
    """What is needed of an entity in `/api/states`."""

    entity_id: str
    attributes: dict[str, Any]


class TokenError(HeliocastError):
    """Home Assistant refuses the token. It may ban an address that goes on trying."""


class HomeAssistant:
    """A session with the Home Assistant at `url`, whose token is taken from the environment."""

    def __init__(self, url: str, clock: Clock | None = None) -> None:
        self._url = parse_url(url)
        if self._url.userinfo:
            raise HeliocastError(f"url= must hold no name or password. {TOKEN_ADVICE}")
        self._client = Client(clock or Clock(), bearer=read_token())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._client.__exit__(*exception)

    def site(self) -> Site:
        """The home's place and time zone."""
        config = self._ask(Config, "/api/config")
        if not (config.latitude or config.longitude):
            raise HeliocastError(
                "Home Assistant does not know where the home is. Set that under Settings, Areas, "
                "labels & zones."
            )
        zone = config.time_zone.key
        return Site(SITE_NAME, config.latitude, config.longitude, config.elevation, zone)

    def set_up(
        self,
        folder: Path,
        entities: Sequence[str] = (),
        curtailed: str | None = None,
        since: pd.Timestamp | None = None,
    ) -> Home:
        """Check the sensors, and write the folder's settings. What is not given stays as it was.

        Args:
            entities: The power or energy sensors to add up.
            curtailed: A sensor and a comparison, such as `sensor.battery>=99`.
            since: The time to start from. If the sensors have changed, the new ones count from
                then on.
        """
        saved = home_folder.read_home(folder)
        table = folder / home_folder.SITE_TABLE
        if table.exists() and not (folder / home_folder.HOURLY).is_dir() and not saved:
            raise HeliocastError(f"{table} is another site table. Move it, or choose another out=.")
        site = self.site()
        states = {each.entity_id: each.attributes for each in self._ask(list[State], "/api/states")}
        sensors = saved.sensors if saved and not entities else _kinds_of(entities, states)
        if curtailed:
            curtailed = _checked_condition(curtailed, states)

        if saved and curtailed and curtailed != saved.curtailed:
            raise HeliocastError(
                f"{folder} was filled with another data.curtailed, or none. Choose another out=."
            )
        is_changed = saved is not None and sensors != saved.sensors
        if saved and is_changed and since is None:
            raise HeliocastError(
                f"{folder} holds the sum of {listing(saved.sensors)}. To replace it from a date "
                "on, add since=DATE. Otherwise choose another out=."
            )
        home = Home(
            url=str(self._url),
            sensors=sensors,
            curtailed=saved.curtailed if saved else curtailed,
            since=since or (saved.since if saved else self._first_month(sensors)),
        )
        if since and is_changed:
            for period in (HOURLY, FINE):
                home_folder.drop_rows(folder / period.folder, since, period.step)
        home_folder.write_home(folder, home, site)
        return home

    def fetch(self, folder: Path, home: Home, again: bool = False) -> list[str]:
        """Add the statistics that the folder lacks, or `again` all since `home.since`.

        Returns:
            The sensors that have stopped reporting while others go on.
        """
        site = self.site()
        now = self._client.clock.now()
        battery = [parse_condition(home.curtailed).column] if home.curtailed else []
        silent = []
        for period in (HOURLY, FINE):
            series = folder / period.folder
            first = max(pd.Timestamp(home.since).tz_convert("UTC"), now - period.memory)
            if not again and (last := home_folder.last_start(series)):
                first = max(first, min(last, now) - OVERLAP)
            for start in pd.date_range(first.floor("h"), now, freq=REQUEST_SPAN):
                end = min(start + REQUEST_SPAN, now.floor(period.step) + period.step)
                edges = pd.date_range(start - CONTEXT, end, freq=period.step, unit="us")
                tables = self._statistics([*home.sensors, *battery], period.name, edges[0], end)
                tables = {name: table.reindex(edges[:-1]) for name, table in tables.items()}
                is_bright = daylight(site, edges).peak > np.sin(np.radians(WAKING_ELEVATION))
                rows = _plant_power(tables, home.sensors, is_bright, period.step)
                rows = rows.assign(**{name: tables[name]["max"][rows.index] for name in battery})
                home_folder.add_rows(series, rows[rows.index >= start], period.step)
                if period is HOURLY:
                    silent = _silent_sensors(tables, home.sensors, is_bright)
            home_folder.begin(series, [POWER, *battery], now)
        return silent

    def _first_month(self, sensors: Mapping[str, str]) -> pd.Timestamp:
        """The start of the first month in which one of the sensors has statistics."""
        now = self._client.clock.now()
        months = self._statistics(list(sensors), "month", FIRST_STATISTICS, now)
        for name, table in months.items():
            if table.empty and _is_external(name):
                raise HeliocastError(f"Home Assistant has no statistics named {name}. Check it.")
        return min([now - DAY, *(table.index.min() for table in months.values() if len(table))])

    def _statistics(
        self, names: Sequence[str], period: str, start: pd.Timestamp, end: pd.Timestamp
    ) -> dict[str, pd.DataFrame]:
        """For each sensor, its `mean`, `max` and `change` by the start of their interval."""
        columns = ["mean", "max", "change"]
        request = {
            "statistic_ids": list(names),
            "period": period,
            "start_time": start.isoformat(),
            "end_time": end.isoformat(),
            "types": columns,
            "units": UNITS,
        }
        reply = self._ask(dict[str, Any], STATISTICS, request)
        tables = {}
        try:
            for name in names:
                rows = reply["service_response"]["statistics"].get(name, [])
                table = pd.DataFrame(rows, columns=["start", *columns]).drop_duplicates("start")
                starts = pd.DatetimeIndex(pd.to_datetime(table["start"], utc=True)).as_unit("us")
                tables[name] = table[columns].astype(float).set_axis(starts)
        except (ValueError, TypeError, KeyError, AttributeError):
            raise self._not_home_assistant() from None
        return tables

    def _ask(self, shape: type[Reply], path: str, content: Any = None) -> Reply:
        """The reply at an API path, checked as the type `shape`. `content` calls an action."""
        url = self._url.copy_with(path=self._url.path.rstrip("/") + path)
        try:
            body = self._client.get(url, {"return_response": ""} if content else None, content)
        except RefusedError as error:
            raise _explained(error, is_action=bool(content)) from None
        try:
            return TypeAdapter(shape).validate_python(json.loads(body))
        except (ValueError, RecursionError):
            raise self._not_home_assistant() from None

    def _not_home_assistant(self) -> HeliocastError:
        return HeliocastError(
            f"{self._url.netloc.decode()} does not answer as Home Assistant does. Check url=, "
            "which is like http://homeassistant.local:8123."
        )


def read_token() -> str:
    """Home Assistant's token, from the environment."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not token:
        raise HeliocastError(f"Home Assistant needs a token. {TOKEN_ADVICE}")
    if not re.fullmatch("[!-~]+", token):
        raise HeliocastError(f"{TOKEN_VARIABLE} holds more than a token. Copy it again.")
    return token


def _explained(error: RefusedError, is_action: bool) -> HeliocastError:
    """Home Assistant's refusal, with what to do about it."""
    if error.status == httpx.codes.UNAUTHORIZED:
        cause = "is not an administrator's" if is_action else "is wrong, or has been revoked"
        return TokenError(f"Home Assistant says that the token {cause}. {TOKEN_ADVICE}")
    if error.status == httpx.codes.FORBIDDEN:
        return TokenError(f"{error} See whether Home Assistant's ip_bans.yaml lists this machine.")
    if is_action and error.status == httpx.codes.BAD_REQUEST:
        return HeliocastError(
            "Home Assistant gives no statistics. If it is starting, fetch again in a minute. "
            "Otherwise check that its recorder is on, and that it is release 2025.6 or later."
        )
    if error.status < httpx.codes.INTERNAL_SERVER_ERROR:
        return HeliocastError(
            f"{error} Check url=, which is like http://homeassistant.local:8123, and that Home "
            "Assistant has finished starting."
        )
    return error


# The sensors.


def _is_external(name: str) -> bool:
    """Whether these are imported statistics, such as `solaredge:energy`, which have no entity."""
    return ":" in name


def _kind(attributes: Mapping[str, Any]) -> Literal["power", "energy"] | None:
    """What a sensor measures, if it is one of these and has the statistics to go with it."""
    unit = str(attributes.get("unit_of_measurement"))
    state_class = attributes.get("state_class")
    if POWER_UNIT.fullmatch(unit) and state_class == "measurement":
        return "power"
    if ENERGY_UNIT.fullmatch(unit) and state_class in ("total", "total_increasing"):
        return "energy"
    return None


def _kinds_of(
    entities: Sequence[str], states: Mapping[str, Mapping[str, Any]]
) -> dict[str, Literal["power", "energy"]]:
    """What each of the named sensors measures. One that cannot be added up is refused."""
    usable = {name: kind for name, attributes in states.items() if (kind := _kind(attributes))}
    if not usable and not any(map(_is_external, entities)):
        raise HeliocastError(
            "Home Assistant has no power or energy sensor with statistics. If it is starting, "
            "fetch again in a minute. Otherwise give your inverter's sensor a state_class."
        )
    if not entities:
        raise HeliocastError(
            "Name a power or an energy sensor for each inverter, as entities=[a,b]. Home Assistant "
            f"has {listing(sorted(usable), 30)}."
        )
    for name in entities:
        if entities.count(name) > 1:
            raise HeliocastError(f"entities names {name} twice. Name each sensor once.")
        if name in states and name not in usable:
            raise HeliocastError(
                f"{name} has no statistics of power or energy. It needs a unit such as W and the "
                "state_class measurement, or one such as kWh and total_increasing or total."
            )
        if name not in states and not _is_external(name):
            raise HeliocastError(f"Home Assistant has no {name}. {did_you_mean(name, usable)}")
    return {name: usable.get(name, "energy") for name in entities}


def _checked_condition(text: str, states: Mapping[str, Mapping[str, Any]]) -> str:
    """`data.curtailed`, in which a sensor in % with no comparison is a battery's charge."""
    name, sign, value = parse_condition(text)
    measured = [each for each in states if states[each].get("state_class") == "measurement"]
    if name not in measured:
        raise HeliocastError(
            f"data.curtailed must name a sensor with the state_class measurement, and {name} is "
            f"none. {did_you_mean(name, measured)}"
        )
    if not sign and states[name].get("unit_of_measurement") == "%":
        return name + FULL_BATTERY
    return name + sign + value


# From statistics to power. Each table has a row for every interval, which is empty in a gap.


def _plant_power(
    tables: Mapping[str, pd.DataFrame],
    sensors: Mapping[str, str],
    is_bright: np.ndarray,
    step: pd.Timedelta,
) -> pd.DataFrame:
    """The sum in kW, in each interval in which a sensor reported. It is a gap if one is missing.

    Many inverters are unavailable while asleep, so under a low sun a missing one counts as zero.
    """
    powers = {}
    any_reported = np.zeros(len(is_bright), bool)
    for name, kind in sensors.items():
        reading = _reading(tables[name], kind)
        is_missing = reading.isna().to_numpy()
        if kind == "energy":
            reading = _energy_of_its_interval(reading, is_bright) / (step / HOUR)
        powers[name] = reading.mask(is_missing & ~is_bright, 0)
        any_reported |= ~is_missing
    total = pd.DataFrame(powers).sum(axis="columns", skipna=False)
    return total[any_reported].to_frame(POWER)


def _reading(table: pd.DataFrame, kind: str) -> pd.Series:
    return table["change" if kind == "energy" else "mean"]


def _energy_of_its_interval(change: pd.Series, is_bright: np.ndarray) -> pd.Series:
    """A counter's rises, with NaN for those whose energy may have come in another interval.

    The first rise can be the counter's whole reading, and one after a gap holds all of that gap.
    """
    bright_gaps = (change.isna() & is_bright).cumsum()[change.notna()]
    follows_gap = bright_gaps.diff().ne(0).reindex(change.index, fill_value=False)
    return change.mask((follows_gap & (change != 0)) | (change < 0))


def _silent_sensors(
    tables: Mapping[str, pd.DataFrame], sensors: Mapping[str, str], is_bright: np.ndarray
) -> list[str]:
    """The sensors that are missing from the last bright hours in which another has reported."""
    readings = pd.DataFrame({name: _reading(tables[name], kind) for name, kind in sensors.items()})
    latest = readings[is_bright].dropna(how="all").tail(SILENT_HOURS)
    if len(latest) < SILENT_HOURS:
        return []
    return [name for name in sensors if readings.loc[latest.index[0] :, name].isna().all()]


def silence_warning(sensors: Sequence[str]) -> str:
    """For the owner: why the sum of the sensors has a gap."""
    return (
        f"Home Assistant has no new readings of {listing(sensors)}, so the plant's power is "
        "unknown. Check that inverter and its integration."
    )
