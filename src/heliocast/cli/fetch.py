"""`heliocast fetch`: download weather forecasts, or a home's or the benchmark's measurements."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import pandas as pd

from heliocast.cli.words import help_text, parse_words, section
from heliocast.core.clock import parse_duration, parse_instant
from heliocast.core.errors import HeliocastError, require_choice
from heliocast.core.files import as_path
from heliocast.core.keys import Key
from heliocast.core.settings import Range, validate
from heliocast.core.source import DATA_KEYS, Source
from heliocast.data.fetch import home_assistant, home_folder, open_meteo, surfrad
from heliocast.data.sources import resolve_sources
from heliocast.data.weather.fetched_folder import attribution

log = logging.getLogger(__name__)

COMMON_KEYS = {
    "source": "open-meteo (weather forecasts), home-assistant, or surfrad (the benchmark)",
    "out": "the folder to fill; with data.sites, it gets a folder for each site",
    "url": "Home Assistant's address, or another server to ask, such as your own Open-Meteo",
}
HOME_KEYS = {
    "entities": "Home Assistant's power or energy sensors to add up, as [sensor.east,sensor.west]",
    "data.curtailed": "its sensor of a battery's charge, if a full battery holds the plant back",
}
KEYS: dict[str, Key | str] = {
    **COMMON_KEYS,
    **HOME_KEYS,
    "data.latitude": "degrees north",
    "data.longitude": "degrees east, so negative in the Americas",
    "data.sites": "a site table; without out=, its nwp column names each site's folder",
    "data.site": DATA_KEYS["data.site"],
    "since": "also fetch the past runs from this date on; or Home Assistant's history only from it",
    "data.nwp_delay": "when a past run counts as available (default: the model's, 6h to 9h)",
    "weather_model": f"Open-Meteo's name for it (default: {open_meteo.DEFAULT_MODEL})",
    "days": f"the length of each forecast (default: {open_meteo.DEFAULT_DAYS})",
}
HELP = (
    help_text(
        "Download weather forecasts for data.nwp, a home's measurements, or the SURFRAD benchmark.",
        KEYS,
        "heliocast fetch source=open-meteo data.latitude=48.1 data.longitude=11.6 out=nwp/",
    )
    + "\n\nOpen-Meteo's free service is for non-commercial use. For the paid one, put your key in"
    f"\nthe environment variable {open_meteo.API_KEY_VARIABLE}. Home Assistant's token goes in"
    f"\n{home_assistant.TOKEN_VARIABLE}."
)


def run(words: Sequence[str]) -> int:
    """Run the command with these arguments, and return its exit code."""
    parsed = parse_words(words, KEYS, lists=("data.site", "entities"))
    values = {key: value for key, value in parsed.items() if value}
    # Each source's function, and the keys that it takes.
    fetchers = {
        "open-meteo": (_fetch_open_meteo, KEYS.keys() - HOME_KEYS.keys()),
        "home-assistant": (_fetch_home_assistant, {*COMMON_KEYS, *HOME_KEYS, "since"}),
        "surfrad": (_fetch_surfrad, {*COMMON_KEYS}),
    }
    if "source" not in values:
        raise HeliocastError(
            "Say what to fetch: source=home-assistant, source=open-meteo or source=surfrad."
        )
    require_choice("source", values["source"], fetchers)
    fetch, its_keys = fetchers[values["source"]]
    if others := sorted(values.keys() - its_keys):
        raise HeliocastError(
            f"{others[0]} is not a key of source={values['source']}. Leave it out."
        )
    fetch(values)
    return 0


def _fetch_home_assistant(values: dict[str, Any]) -> None:
    """Set up a home's folder and download its history. Later calls need no key but `out`."""
    if "out" not in values:
        raise HeliocastError("Name the folder to fill, such as out=home/.")
    folder = as_path("out", values["out"])
    saved = home_folder.read_home(folder)
    url = values.get("url", saved and saved.url)
    if not url:
        raise HeliocastError("Give its address, such as url=http://homeassistant.local:8123.")
    with home_assistant.HomeAssistant(url) as server:
        site = server.site()
        since = _since(values, site.local_timezone)
        home = server.set_up(
            folder, values.get("entities", ()), values.get("data.curtailed"), since
        )
        print(f"The home is at {site.latitude:g}, {site.longitude:g}, in {site.local_timezone}.")
        if silent := server.fetch(folder, home, again=since is not None):
            log.warning("Warning: %s", home_assistant.silence_warning(silent))
    print(_history_in_words(folder, site.local_timezone))
    print(f"Serve it with data.sites={folder / home_folder.SITE_TABLE}")


def _history_in_words(folder: Path, timezone: str) -> str:
    """A summary of the stored history, by which an owner can tell if the sensors are right."""
    power = home_folder.hourly_power(folder)
    measured = power.dropna()
    if measured.empty:
        return (
            "There is no hour yet with a reading of every sensor. If that lasts, check that Home "
            "Assistant's recorder does not exclude one."
        )
    first, last = pd.DatetimeIndex(measured.index[[0, -1]]).tz_convert(timezone)
    text = (
        f"Stored {len(measured):,} hours from {first:%Y-%m-%d} to {last:%Y-%m-%d}, with "
        f"{measured.sum():,.0f} kWh in all and {measured.max():,.1f} kW in the best."
    )
    if gaps := power.isna().sum():
        text += f" Hours left out, as a sensor's reading is missing or unsure: {gaps:,}."
    return text


def _fetch_surfrad(values: dict[str, Any]) -> None:
    if "out" not in values:
        raise HeliocastError("Name the folder to fill, such as out=surfrad/.")
    table = surfrad.fetch_surfrad(Path(values["out"]).expanduser(), values.get("url"))
    print(f"{surfrad.CREDIT}\nAll seven files are checked. Train with data.sites={table}")


def _fetch_open_meteo(values: dict[str, Any]) -> None:
    """Add the newest forecast to each site's folder, and with `since`, the past runs too."""
    places = _places(values)
    days = _days(values)
    since = _since(values, "UTC")
    delay = None
    if "data.nwp_delay" in values:
        delay = parse_duration(values["data.nwp_delay"], "data.nwp_delay", zero=True)
    with open_meteo.OpenMeteo(values.get("url"), values.get("weather_model"), days) as service:
        # The newest forecasts come first: unlike past runs, they cannot be fetched later.
        failures = []
        for folder, place in places.items():
            try:
                print(f"Wrote {service.fetch_latest(*place, folder)}")
            except HeliocastError as error:
                failures.append(f"{folder}: {error}" if len(places) > 1 else str(error))
        if failures:
            raise HeliocastError("\n".join(failures))
        if since is not None:
            for folder, place in places.items():
                added, missing = service.fetch_past_runs(*place, folder, since, delay)
                lacking = f" The service did not give {missing:,} others." if missing else ""
                print(f"Added {added:,} past runs to {folder}.{lacking}")
    for credit in {attribution(str(folder)) for folder in places}:
        print(credit)


def _since(values: dict[str, Any], timezone: str) -> pd.Timestamp | None:
    if "since" not in values:
        return None
    since = parse_instant(values["since"], "since", timezone)
    if since > pd.Timestamp.now("UTC"):
        raise HeliocastError(f"since={values['since']} is in the future. Give a past date.")
    return since


def _days(values: dict[str, Any]) -> int:
    """The length of each forecast, in days."""
    text = values.get("days", str(open_meteo.DEFAULT_DAYS))
    return validate("days", text, Annotated[int, Range(min=1, max=open_meteo.MAX_DAYS)], text=text)


def _places(values: dict[str, Any]) -> dict[Path, tuple[float, float]]:
    """The latitude and longitude for each archive folder."""
    data = section(values, "data")
    if "sites" not in data and not {"latitude", "longitude"} <= data.keys():
        raise HeliocastError("Give data.latitude and data.longitude, or a table as data.sites.")
    places: dict[Path, tuple[float, float]] = {}
    for source in resolve_sources(data):
        if source.latitude is None or source.longitude is None:
            raise HeliocastError(f"Site {source.name} needs a latitude and a longitude.")
        folder = _site_folder(source, values)
        place = (source.latitude, source.longitude)
        if places.setdefault(folder, place) != place:
            raise HeliocastError(f"Sites at two places share {folder}. Give each its own folder.")
    return places


def _site_folder(source: Source, values: dict[str, Any]) -> Path:
    """Where a site's forecasts go: to `out`, or else to the folder in its `nwp` column."""
    if "out" in values:
        folder = Path(values["out"]).expanduser()
        if "data.sites" in values:
            safe_name = re.sub(r"^\.|[^\w .-]", "_", str(source.name))
            return folder / safe_name
        return folder
    if source.nwp and not re.search(r"[*?]", source.nwp):
        return Path(source.nwp)
    raise HeliocastError("Name the folder to fill, such as out=nwp/.")
