"""`heliocast fetch`: download weather forecasts, or the benchmark's measurements."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import pandas as pd

from heliocast.cli.words import help_text, parse_words, section
from heliocast.core.clock import parse_duration, parse_instant
from heliocast.core.errors import HeliocastError, require_choice
from heliocast.core.keys import Key
from heliocast.core.settings import Range, validate
from heliocast.core.source import DATA_KEYS, Source
from heliocast.data.fetch import open_meteo, surfrad
from heliocast.data.sources import resolve_sources
from heliocast.data.weather.fetched_folder import attribution

COMMON_KEYS = {
    "source": "open-meteo for weather forecasts, or surfrad for the benchmark's seven stations",
    "out": "the folder to fill; with data.sites, it gets a folder for each site",
    "url": "another server to ask, such as your own Open-Meteo",
}
KEYS: dict[str, Key | str] = {
    **COMMON_KEYS,
    "data.latitude": "degrees north",
    "data.longitude": "degrees east, so negative in the Americas",
    "data.sites": "a site table; without out=, its nwp column names each site's folder",
    "data.site": DATA_KEYS["data.site"],
    "since": "also fetch the past runs from this date on; run it again to resume",
    "data.nwp_delay": "when a past run counts as available (default: the model's, 6h to 9h)",
    "weather_model": f"Open-Meteo's name for it (default: {open_meteo.DEFAULT_MODEL})",
    "days": f"the length of each forecast (default: {open_meteo.DEFAULT_DAYS})",
}
HELP = (
    help_text(
        "Download weather forecasts into an archive for data.nwp, or the SURFRAD benchmark.",
        KEYS,
        "heliocast fetch source=open-meteo data.latitude=48.1 data.longitude=11.6 out=nwp/",
    )
    + "\n\nOpen-Meteo's free service is for non-commercial use. For the paid one, put your key in"
    f"\nthe environment variable {open_meteo.API_KEY_VARIABLE}."
)


def run(words: Sequence[str]) -> int:
    """Run the command with these arguments, and return its exit code."""
    parsed = parse_words(words, KEYS, lists=("data.site",))
    values = {key: value for key, value in parsed.items() if value}
    fetchers = {"open-meteo": _fetch_open_meteo, "surfrad": _fetch_surfrad}
    if "source" not in values:
        raise HeliocastError("Say what to fetch: source=open-meteo or source=surfrad.")
    require_choice("source", values["source"], fetchers)
    fetchers[values["source"]](values)
    return 0


def _fetch_surfrad(values: dict[str, Any]) -> None:
    if others := sorted(values.keys() - COMMON_KEYS.keys()):
        raise HeliocastError(f"{others[0]} is not a key of source=surfrad. Leave it out.")
    if "out" not in values:
        raise HeliocastError("Name the folder to fill, such as out=surfrad/.")
    table = surfrad.fetch_surfrad(Path(values["out"]).expanduser(), values.get("url"))
    print(f"{surfrad.CREDIT}\nAll seven files are checked. Train with data.sites={table}")


def _fetch_open_meteo(values: dict[str, Any]) -> None:
    """Add the newest forecast to each site's folder, and with `since`, the past runs too."""
    places = _places(values)
    days = _days(values)
    since = None
    if "since" in values:
        since = parse_instant(values["since"], "since", "UTC")
        if since > pd.Timestamp.now("UTC"):
            raise HeliocastError(f"since={values['since']} is in the future. Give a past date.")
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
