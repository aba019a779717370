"""`heliocast predict`: one forecast from a saved model. It loads neither Lightning nor Hydra."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.cli.words import help_text, parse_words, section
from heliocast.core.clock import require_timezone
from heliocast.core.errors import HeliocastError
from heliocast.core.files import atomic, csv_text, write_text
from heliocast.core.keys import Key
from heliocast.core.plant import PV_KEYS
from heliocast.core.source import DATA_KEYS
from heliocast.data.reading.content import would_read
from heliocast.data.reading.sources import resolve_sources
from heliocast.forecast.live.forecaster import load_issuer, log_remarks, plant_keys, shipped_issuer
from heliocast.forecast.live.issued import Request, in_timezone
from heliocast.forecast.live.issuer import Issuer, parse_at

KEYS: dict[str, Key | str] = {
    "run": "a run's folder, or a copy of its model folder",
    "model": "pretrained, in place of run=, for a site with no history",
    "at": "issue at this time, or now (default: the end of the last complete interval)",
    "out": "write a .csv, .json or .parquet file (default: print the forecast)",
    "plot": "draw the forecast in a .png, .svg or .pdf file",
    "timezone": "the zone of the stamps that are written (default: UTC), and of at=",
    **PV_KEYS,
    "horizon": "with model=pretrained: up to 6h (default: 3h)",
    "quantiles": "with model=pretrained: levels such as [0.1,0.5,0.9]",
    "plugin": "the module that defines a model of your own",
    **DATA_KEYS,
}
HELP = (
    help_text(
        "Issue a forecast. The file is read as at training, unless data.* keys say otherwise.",
        KEYS,
        "heliocast predict run=outputs/RUN data.path=latest.csv out=forecast.csv",
    )
    + "\n\nExit codes: 0, a forecast was issued, with or without fallback; 2, a mistake in the"
    "\ninput or the settings; 130, interrupted; 1, a fault in Heliocast."
)
ENDINGS = {"out": (".csv", ".json", ".parquet"), "plot": (".png", ".svg", ".pdf")}
NOT_PRINTED = ["run", "model", "site", "issue_time", "start", "observed", "scored", "zenith"]


def run(words: Sequence[str]) -> int:
    values = parse_words(words, KEYS, lists=("data.time", "data.past", "quantiles"))
    data = section(values, "data")
    targets = {key: _target(key, values[key], data) for key in ENDINGS if values.get(key)}
    timezone = values.get("timezone") or "UTC"
    require_timezone(timezone, "timezone")
    at = parse_at(values.get("at"), timezone) if values.get("timezone") else values.get("at")
    issued = _forecaster(values).issue(
        Request(data | {"pv": plant_keys(section(values, "pv"))}, at)
    )
    log_remarks(issued)
    table = in_timezone(issued.table, timezone)
    if "out" in targets:
        _write(table, targets["out"])
    elif len(table):
        _print(table)
    if "plot" in targets and len(table):
        from heliocast.report.plots.latest import latest_figure  # matplotlib is slow to import

        zone = values.get("timezone") or issued.site.local_timezone
        figure = latest_figure(issued.table, issued.timeline, zone)
        with atomic(targets["plot"]) as scratch:
            figure.savefig(scratch, format=targets["plot"].suffix[1:].lower())
    return 0


def _forecaster(values: dict[str, Any]) -> Issuer:
    task = {key: values[key] for key in ("horizon", "quantiles") if values.get(key)}
    if values.get("model") == "pretrained" and not values.get("run"):
        return shipped_issuer(**task)
    if values.get("model") or not values.get("run"):
        raise HeliocastError("Give either run=, the folder of a trained run, or model=pretrained.")
    if task:
        raise HeliocastError(
            f"A trained model keeps the {next(iter(task))} that it was trained with. "
            "Leave that key out, or train again with it."
        )
    return load_issuer(values["run"], values.get("plugin"))


def _target(key: str, name: str, data: dict[str, Any]) -> Path:
    path = Path(name).expanduser()
    if path.suffix.lower() not in ENDINGS[key]:
        raise HeliocastError(f"{key}={name} must end in one of: {', '.join(ENDINGS[key])}.")
    sources = resolve_sources(data) if data.get("sites") else []
    inputs = [data.get("path"), data.get("sites"), *(source.path for source in sources)]
    if any(would_read(str(Path(each).expanduser()), path) for each in inputs if each):
        raise HeliocastError(
            f"{key}={name} would overwrite the measurements, or be read as part of them. "
            "Name a file elsewhere."
        )
    return path


def _write(table: pd.DataFrame, path: Path) -> None:
    if path.suffix.lower() == ".parquet":
        with atomic(path) as scratch:
            table.to_parquet(scratch, index=False)
        return
    plain = table.round(dict.fromkeys(table.select_dtypes("float"), 4))
    for name in table.select_dtypes("datetimetz"):
        plain[name] = table[name].map(pd.Timestamp.isoformat)
    if path.suffix.lower() == ".csv":
        write_text(path, csv_text(plain))
    else:
        rows = json.loads(plain.to_json(orient="records"))
        write_text(path, json.dumps(rows, indent=1, ensure_ascii=False) + "\n")


def _print(table: pd.DataFrame) -> None:
    first = table.iloc[0]
    print(f"{first['site']}: {first['run']}, issued {first['issue_time']}. Irradiance is in W/m².")
    shown = table.drop(columns=[*NOT_PRINTED, "reference"])
    digits = {
        name: 2 if str(name).startswith("power") else 1 for name in shown.select_dtypes("float")
    }
    print(shown.round(digits).to_string(index=False))
