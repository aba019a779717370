"""Forecast against measurement on a clear, a variable and an overcast day."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from heliocast.core.clock import DAY, HOUR, to_wall
from heliocast.core.quantiles import quantile_levels
from heliocast.core.sun import Site
from heliocast.core.target import GHI
from heliocast.evaluate.summary import lead_text, quantity_text

MEASURED, FORECAST, LATER, CLEAR = "#222222", "#e66100", "#1f77b4", "#aaaaaa"
DAYS_SHOWN = 90  # of daily totals
MIN_CLEAR_SKY = 0.05  # of the peak


def example_days_figure(forecasts: pd.DataFrame, site: Site) -> Figure | None:
    """From one site's forecast table or any rows of it, or None if they have nothing to score."""
    if not forecasts["scored"].any():
        return None
    named = _layers(forecasts)
    names, layers = list(named), [_with_local_time(layer, site) for layer in named.values()]
    figure = Figure(figsize=(12, 3.6), dpi=90)
    figure.subplots_adjust(left=0.06, right=0.99, bottom=0.14, top=0.9, wspace=0.06)
    if forecasts["end"].iloc[0] - forecasts["start"].iloc[0] > DAY / 2:
        axes = [figure.subplots()]
        _draw(axes[0], [layer.iloc[:DAYS_SHOWN] for layer in layers], names, "day")
        axes[0].set_title(f"{drawable(site.name)}: daily means", parse_math=False)
    else:
        axes = figure.subplots(1, 3, sharey=True)
        for panel, (kind, day) in zip(axes, _pick_days(layers[0]).items(), strict=True):
            lit = [each[(each["day"] == day) & (each["clear_sky"] > 0)] for each in layers]
            _draw(panel, lit, names, "hour")
            panel.set_title(
                f"{drawable(site.name)}, {day:%Y-%m-%d}: {kind}", parse_math=False, y=1.0
            )
            panel.set_xlabel("Local hour")
    axes[0].set_ylabel(axis_label(forecasts))
    axes[0].set_ylim(bottom=0)
    axes[-1].legend(frameon=False, loc="upper right", fontsize=9)
    return figure


def axis_label(forecasts: pd.DataFrame) -> str:
    """What a forecast table holds, such as `Power (kW)`."""
    return quantity_text(str(forecasts["unit"].iloc[0]) if "unit" in forecasts else GHI.unit)


def drawable(name: str, fallback: str = "Site") -> str:
    """The name, if matplotlib's font has all its letters."""
    font = get_font(findfont(FontProperties()))
    return name if all(font.get_char_index(ord(letter)) for letter in name) else fallback


def draw_interval(axes: Axes, x: pd.Series | pd.Index, forecasts: pd.DataFrame) -> None:
    """Shade the band between the outermost quantiles, where there are two."""
    levels = quantile_levels(forecasts.columns)
    if len(levels) > 1:
        low, *_, high = sorted(levels, key=levels.__getitem__)
        label = f"{low[1:]} to {high[1:]} %"
        # A single interval has no area to fill.
        draw, width = (axes.vlines, 8) if forecasts[low].count() == 1 else (axes.fill_between, 0)
        draw(x, forecasts[low], forecasts[high], color=FORECAST, alpha=0.18, lw=width, label=label)


def _layers(forecasts: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Curves by name, each with one forecast an interval: the earliest lead and the latest."""
    by_lead = forecasts.sort_values(["end", "lead_minutes"], kind="stable")
    first, last = (by_lead.drop_duplicates("end", keep=keep) for keep in ("first", "last"))
    if len(first) == len(forecasts):
        return {"Forecast": first}
    if forecasts["issue_time"].nunique() < len(first) / 2:  # a few issues a day, which overlap
        return {"Latest forecast": first, "Earliest forecast": last}
    leads = by_lead["lead_minutes"]
    return {
        f"{lead_text(lead)} ahead": by_lead[leads == lead] for lead in leads.agg(["min", "max"])
    }


def _with_local_time(forecasts: pd.DataFrame, site: Site) -> pd.DataFrame:
    middle = forecasts["start"] + (forecasts["end"] - forecasts["start"]) / 2
    wall = to_wall(pd.DatetimeIndex(middle), site.local_timezone)
    return forecasts.assign(day=wall.normalize(), hour=(wall - wall.normalize()) / HOUR)


def _pick_days(forecasts: pd.DataFrame) -> dict[str, Any]:
    rows = forecasts[forecasts["scored"]] if forecasts["scored"].any() else forecasts
    floor = MIN_CLEAR_SKY * rows.get("peak", GHI.peak)
    index = (rows["observed"] / np.maximum(rows["clear_sky"], floor)).fillna(0)
    by_day = pd.DataFrame({"level": index, "moves": index.diff().abs().fillna(0)}).groupby(
        rows["day"]
    )
    days = by_day.mean()[by_day.size() >= 0.8 * by_day.size().median()]
    return {
        "clear": (days["moves"] + 0.1 * (days["level"] - 1).abs()).idxmin(),
        "variable": days["moves"].idxmax(),
        "overcast": (days["level"] - float(days["level"].quantile(0.05))).abs().idxmin(),
    }


def _draw(axes: Axes, layers: list[pd.DataFrame], names: list[str], x: str) -> None:
    first = layers[0]
    axes.plot(first[x], first["clear_sky"], color=CLEAR, ls="--", lw=1, label="Clear sky")
    axes.plot(first[x], first["observed"], color=MEASURED, lw=1.5, label="Measured")
    draw_interval(axes, first[x], first)
    for layer, name, colour in zip(layers, names, (FORECAST, LATER), strict=False):
        axes.plot(layer[x], layer["forecast"], color=colour, lw=1.3, label=name)
    axes.spines[["top", "right"]].set_visible(False)
