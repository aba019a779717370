"""Where `heliocast predict` puts its forecasts: files, feeds, an archive or the terminal."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import floor, log10
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.core.clock import require_timezone
from heliocast.core.errors import HeliocastError, require_choice
from heliocast.core.files import as_path, atomic, csv_text, write_text
from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import shown_unit
from heliocast.data.tables.files import would_read
from heliocast.forecast.outlook import beyond_horizon, counted_from_today, outlook, range_columns
from heliocast.forecast.resolution import at_resolution, parse_resolution
from heliocast.forecast.result import Forecast, in_timezone
from heliocast.service.archive import Archive
from heliocast.service.feeds import FORMATS, feed

STANDARD_OUTPUT = "-"
TABLES = (".csv", ".json", ".parquet")
ENDINGS = {"out": TABLES, "totals": TABLES, "plot": (".png", ".svg", ".pdf"), "archive": ()}
PORTFOLIO_KEYS = ("portfolio_out", "portfolio_totals")
ENDINGS |= dict.fromkeys(PORTFOLIO_KEYS, TABLES)
NOT_PRINTED = [
    *("run", "model", "site", "issue_time", "start", "observed", "reference", "scored", "zenith"),
    *("unit", "peak", "nwp_age_minutes", "metered", "plants"),
]
MAX_PRINTED_QUANTILES = 5
MAX_PLOTTED_SITES = 12


@dataclass(frozen=True)
class Outputs:
    """The outputs that the command's keys ask for.

    Attributes:
        files: A path for each key of `ENDINGS`, such as `out`, that names one.
        piped: Whether the forecast goes to standard output, for another program.
        format: The JSON feed to write in place of the table, if any.
        timezone: The zone of the timestamps that are written, if it is not UTC.
        resolution: The step of the rows, if it is not the model's. An archive keeps the model's.
    """

    files: dict[str, Path]
    piped: bool
    format: str | None
    timezone: str | None
    resolution: pd.Timedelta | None = None

    @classmethod
    def parse(cls, values: Mapping[str, Any], inputs: Sequence[str]) -> "Outputs":
        """Read the command's keys. No output may replace or join the files that `inputs` name."""
        names = {key: values[key] for key in ENDINGS if values.get(key)}
        form = values.get("format") or None
        endings = ENDINGS
        if form:
            require_choice("format", form, FORMATS)
            names.setdefault("out", STANDARD_OUTPUT)
            endings = ENDINGS | {"out": (".json",)}
        if piped := names.get("out") == STANDARD_OUTPUT:
            del names["out"]
        files = {key: _output_path(key, name, endings[key], inputs) for key, name in names.items()}
        if len({path.resolve() for path in files.values()}) < len(files):
            raise HeliocastError(f"Give each of {', '.join(files)} a file of its own.")
        require_timezone(values.get("timezone") or "UTC", "timezone")
        resolution = parse_resolution(values.get("resolution") or None)
        return cls(files, piped, form, values.get("timezone") or None, resolution)

    def require_room_for(self, sites: int) -> None:
        """Refuse outputs that cannot hold so many sites."""
        if sites > 1 and self.format not in (None, "json"):
            raise HeliocastError(f"format={self.format} holds one site. Name it with data.site.")
        if sites > MAX_PLOTTED_SITES and "plot" in self.files:
            raise HeliocastError(
                f"plot= draws up to {MAX_PLOTTED_SITES} sites. Choose them with data.site=[a,b]."
            )

    def write(self, issued: Sequence[Forecast], several: bool, is_pretrained: bool) -> None:
        """Write the forecasts to every output.

        Args:
            issued: The sites' forecasts, and then any totals of a portfolio.
            several: Whether more than one site was asked for, however many have a forecast.
        """
        files = self.files
        zone = self.timezone or "UTC"
        issued = [counted_from_today(forecast, self.timezone) for forecast in issued]
        # `data.site` may name totals alone, which then take the sites' place.
        sites = [each for each in issued if not each.setup.plants] or issued
        shown = [at_resolution(each, self.resolution, _plants(each, sites)) for each in issued]
        portfolios = [each for each in shown if each.setup.plants]
        forecasts = [each for each in shown if not each.setup.plants] or portfolios
        table = in_timezone(_joined([forecast.table for forecast in forecasts]), zone)
        text = None
        if self.format:
            feeds = [feed(each, self.format, zone, resolution=self.resolution) for each in sites]
            text = _json(feeds if several else feeds[0])
        if "archive" in files:
            Archive(files["archive"], create=True).add(issued)
        if portfolios and "portfolio_out" in files:
            intervals = _joined([each.table for each in portfolios])
            _write_table(in_timezone(intervals, zone), files["portfolio_out"])
        if portfolios and "portfolio_totals" in files:
            days = _joined([each.totals for each in portfolios])
            _write_table(in_timezone(days, zone), files["portfolio_totals"])
        if "totals" in files:
            totals = _joined([forecast.totals for forecast in forecasts])
            _write_table(in_timezone(totals, zone), files["totals"])
        if "plot" in files:
            totals_first = sorted(shown, key=lambda each: not each.setup.plants)
            _plot([each for each in totals_first if len(each.table)], files["plot"], self.timezone)
        if self.piped:
            sys.stdout.write(text or csv_text(_for_text(table)))
        elif text:
            write_text(files["out"], text)
        elif "out" in files:
            _write_table(table, files["out"])
        else:
            with_intervals = not files.keys() & {"archive", *PORTFOLIO_KEYS}
            texts = [_printed(each, zone, with_intervals, is_pretrained) for each in shown]
            print("\n\n".join(texts))


def _output_path(key: str, name: str, endings: Sequence[str], inputs: Sequence[str]) -> Path:
    path = as_path(key, name)
    if endings and path.suffix.lower() not in endings:
        raise HeliocastError(f"{key}={name} must end in one of: {', '.join(endings)}.")
    # Path's own expanduser raises on an unknown user, which is that site's mistake.
    if any(would_read(os.path.expanduser(each), path) for each in inputs):  # noqa: PTH111
        raise HeliocastError(
            f"{key}={name} would overwrite an input, or be read as part of one. "
            "Name a file elsewhere."
        )
    return path


def _plants(total: Forecast, sites: Sequence[Forecast]) -> list[Forecast]:
    """Those of the sites that a portfolio's total adds up."""
    return [each for each in sites if each.site.name in total.setup.plants]


def _joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The tables as one, in the column order of the widest: only some may have power columns."""
    joined = pd.concat(tables, ignore_index=True)
    widest = max(tables, key=lambda table: table.shape[1]).columns
    return joined[[*widest, *joined.columns.drop(widest)]]


def _for_text(table: pd.DataFrame) -> pd.DataFrame:
    """The table with rounded numbers, and times in ISO 8601."""
    plain = table.round(dict.fromkeys(table.select_dtypes("float"), 4))
    for name in table.select_dtypes("datetimetz"):
        plain[name] = table[name].map(pd.Timestamp.isoformat)
    return plain


def _write_table(table: pd.DataFrame, path: Path) -> None:
    if path.suffix.lower() == ".parquet":
        with atomic(path) as scratch:
            table.to_parquet(scratch, index=False)
    elif path.suffix.lower() == ".csv":
        write_text(path, csv_text(_for_text(table)))
    else:
        write_text(path, _json(json.loads(_for_text(table).to_json(orient="records"))))


def _json(content: Any) -> str:
    return json.dumps(content, indent=1, ensure_ascii=False) + "\n"


def _plot(forecasts: Sequence[Forecast], path: Path, timezone: str | None) -> None:
    from heliocast.report.plots.latest import latest_figure  # matplotlib is slow to import

    if forecasts:
        with atomic(path) as scratch:
            latest_figure(forecasts, timezone).savefig(scratch, format=path.suffix[1:].lower())


def _printed(forecast: Forecast, timezone: str, with_intervals: bool, is_pretrained: bool) -> str:
    """A forecast for the terminal: its energy, and if `with_intervals` a row for each interval."""
    table = in_timezone(forecast.table, timezone)
    target = forecast.target
    if table.empty:
        return "\n".join([f"{forecast.site.name}: nothing to forecast.", *outlook(forecast)])
    when = forecast.issue_time.tz_convert(timezone)
    run = forecast.setup.run
    name = forecast.site.name
    if plants := forecast.setup.plants:
        held = f"{len(plants)} plants" if len(plants) > 1 else plants[0]
        name = f"{name}, the total of {held}"
    lines = [
        f"{name}: {run}, issued {when}, for {forecast.days_covered}.",
        *outlook(forecast),
    ]
    if lacking := beyond_horizon(forecast):
        fix = "give horizon=48h and data.nwp" if is_pretrained else "train with horizon=2d"
        if forecast.setup.task.hours:
            fix += " and without hours="
        lines.append(f"The horizon does not cover {lacking}: {fix}.")
    if not with_intervals:
        return "\n".join(lines)
    levels = list(quantile_levels(table.columns))
    kept = levels if len(levels) <= MAX_PRINTED_QUANTILES else range_columns(table) or ()
    hidden = [name for q in levels if q not in kept for name in (q, f"power_{q}_kw")]
    shown = table.drop(columns=[*NOT_PRINTED, *hidden], errors="ignore")
    decimals = max(2 - floor(log10(target.peak)), 1)  # at least three digits at the peak
    floats = shown.select_dtypes("float")
    digits = {name: 2 if str(name).startswith("power") else decimals for name in floats}
    quantity = "Power" if target.is_power else "Irradiance"
    unit = f"{quantity} is in {shown_unit(target.unit)}, as the mean of each interval."
    return "\n".join([*lines, "", unit, shown.round(digits).to_string(index=False)])
