"""`heliocast predict`: live forecasts from a saved model. It loads neither Lightning nor Hydra."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from heliocast.cli.outputs import PORTFOLIO_KEYS, Outputs
from heliocast.cli.words import help_text, parse_words, section
from heliocast.core.clock import parse_at
from heliocast.core.errors import HeliocastError
from heliocast.core.keys import Key
from heliocast.core.plant import PV_KEYS
from heliocast.core.source import DATA_KEYS
from heliocast.data.findings import listing
from heliocast.data.reader import named_sites, plant_keys, site_rows
from heliocast.forecast.forecaster import (
    Forecaster,
    IssueTime,
    load,
    log_notes_and_warnings,
    pretrained,
)
from heliocast.forecast.result import Forecast

log = logging.getLogger(__name__)

EXIT_SOME_FAILED = 3
KEYS: dict[str, Key | str] = {
    "run": "a run's folder, or a copy of its model folder",
    "model": "pretrained, in place of run=, for a site with no history",
    "at": "issue at this time, or now (default: as soon as the last measurement is in hand)",
    "out": "write a .csv, .json or .parquet file, or - for standard output (default: print it)",
    "format": "evcc, emhass or json: write that JSON feed in place of the table",
    "resolution": "the step of the rows that are written, such as 15min (default: the model's)",
    "totals": "write each day's energy to a .csv, .json or .parquet file",
    "portfolio_out": "write the total of a model with portfolio= to a .csv, .json or .parquet file",
    "portfolio_totals": "write that total's energy on each day to such a file",
    "plot": "draw the forecast in a .png, .svg or .pdf file",
    "archive": "add the forecast to this SQLite file, which heliocast report can score",
    "timezone": "the zone of the timestamps that are written (default: UTC), and of at=",
    **PV_KEYS,
    "horizon": "with model=pretrained: up to 6h (default: 3h); with data.nwp, 7d (48h)",
    "quantiles": "with model=pretrained: levels such as [0.1,0.5,0.9]",
    "plugin": "the module that defines a model of your own",
    **DATA_KEYS,
}
HELP = (
    help_text(
        "Issue a forecast for one site, or for every site of data.sites.\n"
        "Files are read as at training, unless data.* keys say otherwise.",
        KEYS,
        "heliocast predict run=outputs/RUN data.path=latest.csv out=forecast.csv",
    )
    + "\n\nExit codes: 0, a forecast was issued, with or without fallback; 2, a mistake in the"
    f"\ninput or the settings; {EXIT_SOME_FAILED}, some sites failed and the others were issued; "
    "130, interrupted;\n1, a fault in Heliocast."
)


def run(words: Sequence[str]) -> int:
    """Run the command with these arguments, and return its exit code."""
    values = parse_words(words, KEYS, lists=("quantiles",))
    keys = section(values, "data") | {"pv": plant_keys(section(values, "pv"))}
    outputs = Outputs.parse(values, _input_paths(keys))
    # Parse at= once, so that a mistake in it is reported once and all sites share one "now".
    at: Any = parse_at(values.get("at"), values.get("timezone") or "UTC")
    if values.get("at") != "now" and not values.get("timezone"):
        at = values.get("at")  # without an offset, it is on each site's own clock
    forecaster = choose_forecaster(values)
    names = forecaster.site_names(keys)
    outputs.require_room_for(len(names))
    if not named_sites(keys) and (others := [n for n in site_rows(keys) if n not in names]):
        log.warning("Warning: left out, as the model was not trained on them: %s.", listing(others))
    several = len(names) > 1
    names += _groups_to_add(forecaster, keys, values)
    forecasts = _issue(forecaster, names, keys, at)
    outputs.write(forecasts, several=several, is_pretrained=not values.get("run"))
    return EXIT_SOME_FAILED if len(forecasts) < len(names) else 0


def choose_forecaster(values: Mapping[str, Any]) -> Forecaster:
    """The trained model that `run=` names, or with `model=pretrained` the shipped one."""
    task = {key: values[key] for key in ("horizon", "quantiles") if values.get(key)}
    if values.get("model") == "pretrained" and not values.get("run"):
        return pretrained(**task)
    if values.get("model") or not values.get("run"):
        raise HeliocastError("Give either run=, the folder of a trained run, or model=pretrained.")
    if task:
        raise HeliocastError(
            f"A trained model keeps the {next(iter(task))} that it was trained with. "
            "Leave that key out, or train again with it."
        )
    return load(values["run"], values.get("plugin"))


def _groups_to_add(
    forecaster: Forecaster, keys: Mapping[str, Any], values: Mapping[str, Any]
) -> list[str]:
    """The portfolio's groups of plants whose totals are issued beside the sites' forecasts.

    All are added if `data.site` names nothing, or if one of `PORTFOLIO_KEYS` is set. None is added
    if `data.site` names a group itself.
    """
    named = named_sites(keys)
    asking = [key for key in PORTFOLIO_KEYS if values.get(key)]
    if named and not asking:
        return []
    groups = [] if keys.get("path") else list(forecaster.portfolios(keys))
    if asking and not groups:
        raise HeliocastError(
            f"{asking[0]} needs a run that was trained with portfolio=, and its plants' table as "
            "data.sites, without data.path."
        )
    return [] if set(named) & set(groups) else groups


def _issue(
    forecaster: Forecaster, names: list[str], keys: dict[str, Any], at: IssueTime
) -> list[Forecast]:
    """The forecast of each site that can have one. Whatever stops one site stops no other."""
    if len(names) < 2:
        forecast = forecaster.issue_one(keys, at)
        log_notes_and_warnings(forecast)
        return [forecast]
    if keys.get("path") or not keys.get("sites"):
        raise HeliocastError(
            "Several sites need a file each. Name a site table with data.sites and leave data.path "
            "out, or name one site with data.site."
        )
    forecasts = []
    failed = []
    for name, outcome in forecaster.issue(keys, names, at):
        if isinstance(outcome, Exception):
            is_mistake = isinstance(outcome, HeliocastError)
            log.error("Error at %s: %s", name, outcome, exc_info=None if is_mistake else outcome)
            failed.append(name)
        else:
            log_notes_and_warnings(outcome, f"{name}: ")
            forecasts.append(outcome)
    if not forecasts:
        raise HeliocastError(f"None of the {len(names)} sites has a forecast.")
    if failed:
        log.error("No forecast for %d of %d sites: %s.", len(failed), len(names), listing(failed))
    return forecasts


def _input_paths(keys: Mapping[str, Any]) -> list[str]:
    """Every file and folder that the keys or their site table name."""
    rows = [keys, *site_rows(keys).values()]
    return [row[key] for row in rows for key in ("path", "nwp", "events", "sites") if row.get(key)]
