"""`heliocast serve`: issue, archive and serve forecasts, unattended."""

import logging
import re
from collections.abc import Sequence
from contextlib import closing
from math import ceil
from typing import TYPE_CHECKING, Any

import pandas as pd

from heliocast.cli.words import help_text, parse_words, section
from heliocast.core.clock import DAY, parse_clock_time, parse_duration
from heliocast.core.errors import HeliocastError, require_choice
from heliocast.core.files import as_path
from heliocast.core.keys import Key
from heliocast.core.plant import PV_KEYS
from heliocast.core.source import DATA_KEYS

if TYPE_CHECKING:
    from heliocast.forecast.forecaster import Forecaster
    from heliocast.service.fetching import Fetcher
    from heliocast.service.schedule import Service

log = logging.getLogger(__name__)

KEYS: dict[str, Key | str] = {
    "run": "a run's folder, or a copy of its model folder",
    "model": "pretrained, in place of run=, for a site with no history",
    "archive": Key("the SQLite file that keeps every forecast", default="forecasts.db"),
    "port": Key("the port to listen on", default="8787"),
    "host": Key("the address; any but loopback needs HELIOCAST_TOKEN", default="127.0.0.1"),
    "wait": Key("how long after each step the logger has written its row", default="30s"),
    "retrain_every": "retrain this often, such as 30d, and take the new model if it is no worse",
    "thin_after": "from this age on, such as 60d, keep only four forecasts a day in the archive",
    "fetch": "what to keep downloading: open-meteo into data.nwp, home-assistant, or both as [a,b]",
    "fetch_every": Key("how often to download weather forecasts", default="3h"),
    "url": "with fetch=open-meteo: another server to ask, such as your own",
    **PV_KEYS,
    "horizon": "with model=pretrained: how far ahead",
    "quantiles": "with model=pretrained: levels such as [0.1,0.5,0.9]",
    "issue_at": "with model=pretrained: issue only once a day, at this local time",
    "plugin": "the module that defines a model of your own",
    **DATA_KEYS,
}
DEFAULTS = {
    name: key.default
    for name, key in KEYS.items()
    if isinstance(key, Key) and key.default and "." not in name
}
HELP = help_text(
    "Issue each site's forecast at every step, archive it, and serve it with a status page.",
    KEYS,
    "heliocast serve run=model data.sites=sites.csv archive=forecasts.db retrain_every=30d",
)
MAX_PORT = 65535
DURATIONS = ("wait", "retrain_every", "fetch_every", "thin_after")
FETCHERS = ("home-assistant", "open-meteo")
# The pretrained model's defaults for Home Assistant, whose sensors need a week and a range.
HOME_TASK = {"nwp_horizon": "7d", "quantiles": [0.1, 0.9]}


def run(words: Sequence[str]) -> int:
    """Run the command with these arguments, and return its exit code."""
    parsed = parse_words(words, KEYS, lists=["quantiles", "fetch"])
    values = _checked(DEFAULTS | {key: value for key, value in parsed.items() if value})

    # Imported late, so that --help and a mistyped key answer at once.
    from heliocast.service.access import Access
    from heliocast.service.replies import Views
    from heliocast.service.server import listen, serve

    access = Access.from_environment(values["host"])
    with closing(listen(access.host, int(values["port"]))) as listener:
        serve(Views(_service(values), values.get("run")), access, listener)
    return 0


def _checked(values: dict[str, Any]) -> dict[str, Any]:
    """The keys' values with their durations parsed, and `fetch` as a list."""
    if not re.fullmatch("[0-9]{1,5}", values["port"]) or int(values["port"]) > MAX_PORT:
        raise HeliocastError(f"port={values['port']} is not a whole number up to {MAX_PORT}.")
    fetch = list(values.get("fetch", ()))
    for name in fetch:
        require_choice("fetch", name, FETCHERS)
    if "url" in values and "open-meteo" not in fetch:
        raise HeliocastError("url= is the server for fetch=open-meteo. Add that, or leave it out.")
    if "issue_at" in values:
        parse_clock_time(values["issue_at"], "issue_at")
        if "run" in values:
            raise HeliocastError("A trained model keeps its own issue_at. Leave that key out.")
    elif "retrain_every" in values and values.get("horizon", "").lower() == "tomorrow":
        raise HeliocastError(
            "To train for horizon=tomorrow, add the time of day to issue at, as issue_at=11:00."
        )
    durations = {
        key: parse_duration(values[key], key, zero=key == "wait")
        for key in DURATIONS
        if key in values
    }
    return values | durations | {"fetch": fetch}


def _service(values: dict[str, Any]) -> "Service":
    from heliocast.data.fetch.client import Clock
    from heliocast.data.reader import plant_keys
    from heliocast.service.archive import Archive
    from heliocast.service.fetching import HomeFetcher
    from heliocast.service.retraining import Retrainer
    from heliocast.service.schedule import Service
    from heliocast.service.server import interruptible_sleep

    keys = section(values, "data") | {"pv": plant_keys(section(values, "pv"))}
    forecaster = _forecaster(values)
    archive = Archive(values["archive"], create=True)
    retrainer = None
    if every := values.get("retrain_every"):
        folder = as_path("run", values["run"]) if "run" in values else None
        retrainer = Retrainer(forecaster, folder, archive, every, keys, values.get("plugin"))
    service = Service(
        forecaster, keys, archive, Clock().now, values["wait"], retrainer, values.get("thin_after")
    )
    if "home-assistant" in values["fetch"]:
        clock = Clock(service.now, interruptible_sleep(service))
        service.fetchers.append(HomeFetcher(service.sources, clock))
    if "open-meteo" in values["fetch"]:
        service.fetchers.append(_weather_fetcher(service, values))
    return service


def _forecaster(values: dict[str, Any]) -> "Forecaster":
    """The model that the keys name. For a home, `pretrained` has other defaults."""
    from heliocast.cli.predict import choose_forecaster
    from heliocast.forecast.forecaster import Forecaster

    forecaster = choose_forecaster(values)
    if forecaster.engine:
        return forecaster
    defaults = HOME_TASK if "home-assistant" in values["fetch"] else {}
    given = {**forecaster.task_keys, "issue_at": values.get("issue_at")}
    return Forecaster(None, defaults | {key: value for key, value in given.items() if value})


def _weather_fetcher(service: "Service", values: dict[str, Any]) -> "Fetcher":
    """A fetcher that asks for enough days to cover the model's horizon until the next download."""
    from heliocast.data.fetch.client import Clock
    from heliocast.data.fetch.open_meteo import DEFAULT_DAYS, MAX_DAYS
    from heliocast.service.fetching import WeatherFetcher
    from heliocast.service.server import interruptible_sleep

    every = values["fetch_every"]
    # One day more, since Open-Meteo counts its days from the last midnight.
    days = ceil((_horizon(service.forecaster) + every) / DAY) + 1
    days = min(max(days, DEFAULT_DAYS), MAX_DAYS)
    clock = Clock(service.now, interruptible_sleep(service))
    fetcher = WeatherFetcher(service.sources, every, clock, values.get("url"), days)
    engine = service.forecaster.engine
    if engine and not engine.reads_nwp:
        log.warning(
            "Warning: this model reads no weather forecasts, so fetch=open-meteo will not improve "
            "it. Train it with data.nwp, or use model=pretrained."
        )
    return fetcher


def _horizon(forecaster: "Forecaster") -> pd.Timedelta:
    """How far ahead the model forecasts at a site with weather forecasts."""
    if forecaster.engine:
        return forecaster.engine.task.leads * forecaster.engine.task.step
    horizon = forecaster.task_keys_for(has_weather=True)["horizon"]
    return 2 * DAY if horizon.lower() == "tomorrow" else parse_duration(horizon, "horizon")
