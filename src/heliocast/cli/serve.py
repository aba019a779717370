"""`heliocast serve`: issue, archive and serve forecasts, unattended."""

import os
import re
from collections.abc import Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

from heliocast.cli.words import help_text, parse_words, section
from heliocast.core.clock import parse_duration
from heliocast.core.errors import HeliocastError, require_choice
from heliocast.core.files import as_path
from heliocast.core.keys import Key
from heliocast.core.plant import PV_KEYS
from heliocast.core.source import DATA_KEYS

if TYPE_CHECKING:
    from heliocast.service.schedule import Service

KEYS: dict[str, Key | str] = {
    "run": "a run's folder, or a copy of its model folder",
    "model": "pretrained, in place of run=, for a site with no history",
    "archive": Key("the SQLite file that keeps every forecast", default="forecasts.db"),
    "port": Key("the port to listen on", default="8787"),
    "host": Key("the address; any but loopback needs HELIOCAST_TOKEN", default="127.0.0.1"),
    "wait": Key("how long after each step the logger has written its row", default="30s"),
    "retrain_every": "retrain this often, such as 30d, and take the new model if it is no worse",
    "fetch": "open-meteo, to download weather forecasts into the folder that data.nwp names",
    "fetch_every": Key("how often to download them", default="3h"),
    "url": "with fetch: another server to ask, such as your own Open-Meteo",
    **PV_KEYS,
    "horizon": "with model=pretrained: how far ahead",
    "quantiles": "with model=pretrained: levels such as [0.1,0.5,0.9]",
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


def run(words: Sequence[str]) -> int:
    parsed = parse_words(words, KEYS, lists=["quantiles"])
    values = DEFAULTS | {key: value for key, value in parsed.items() if value}
    _check(values)

    # Imported late, so that --help and a mistyped key answer at once.
    from heliocast.service.access import TOKEN_VARIABLE, Access
    from heliocast.service.replies import Views
    from heliocast.service.server import listen, serve

    access = Access(values["host"], os.environ.get(TOKEN_VARIABLE, "").strip() or None)
    with closing(listen(access.host, int(values["port"]))) as listener:
        serve(Views(_service(values), values.get("run")), access, listener)
    return 0


def _check(values: dict[str, Any]) -> None:
    if not re.fullmatch("[0-9]{1,5}", values["port"]) or int(values["port"]) > MAX_PORT:
        raise HeliocastError(f"port={values['port']} is not a whole number up to {MAX_PORT}.")
    if "retrain_every" in values and "run" not in values:
        raise HeliocastError("retrain_every needs a run of your own. Train one, and give run=.")
    if "fetch" in values:
        require_choice("fetch", values["fetch"], ["open-meteo"])
    elif "url" in values:
        raise HeliocastError("url= is the server for fetch=open-meteo. Add that, or leave it out.")
    for key in values.keys() & {"wait", "retrain_every", "fetch_every"}:
        values[key] = parse_duration(values[key], key, zero=key == "wait")


def _service(values: dict[str, Any]) -> "Service":
    from heliocast.cli.predict import choose_forecaster
    from heliocast.data.fetch.client import Clock
    from heliocast.data.reader import plant_keys
    from heliocast.service.archive import Archive
    from heliocast.service.fetching import Fetcher
    from heliocast.service.retraining import Retrainer
    from heliocast.service.schedule import Service
    from heliocast.service.server import interruptible_sleep

    keys = section(values, "data") | {"pv": plant_keys(section(values, "pv"))}
    forecaster, clock, retrainer = choose_forecaster(values), Clock(), None
    archive = Archive(values["archive"], create=True)
    if every := values.get("retrain_every"):
        folder = as_path("run", values["run"])
        retrainer = Retrainer(forecaster, folder, archive, every, keys, values.get("plugin"))
    service = Service(forecaster, keys, archive, clock.now, values["wait"], retrainer)
    if "fetch" in values:
        waiting = Clock(clock.now, interruptible_sleep(service))
        service.fetcher = Fetcher(
            service.sources, values["fetch_every"], waiting, values.get("url")
        )
    return service
