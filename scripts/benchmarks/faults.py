"""Sensor faults put into real series at random times, and the alarms on the series as they are."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from pvlib import irradiance

from heliocast.core.clock import DAY, HOUR
from heliocast.core.sun import solar_position
from heliocast.data.reader import Reader
from heliocast.data.site_data import FLAG_MEMORY, SiteData, Window
from heliocast.data.sources import make_source, resolve_sources

TABLES = ("", "surfrad", "hres", "sonderborg", "gefcom", "plants")
SEED = 2027  # the checks were not tuned on it
TRIALS = 4  # of each kind, at each site
DEADLINE, WEEK = 2 * DAY, 7 * DAY
READING_FLAGS = ("", "missing", "conflict")


@dataclass(frozen=True)
class Trial:
    """A stretch of a site's series, which fails from row `onset` on."""

    site: SiteData
    ends: pd.DatetimeIndex
    values: np.ndarray
    onset: int
    random: np.random.Generator

    def noise(self, shares: list[float]) -> np.ndarray:
        size = self.random.choice(shares) * self.site.target.peak
        return self.random.normal(0, size, len(self.values))


def dead(trial: Trial) -> np.ndarray:
    offset = trial.random.choice([-0.002, 0, 0.003]) * trial.site.target.peak
    return offset + trial.noise([0.00005, 0.0005, 0.002])


def stuck(trial: Trial) -> np.ndarray:
    return np.full(len(trial.values), trial.values[trial.onset])


def noisy(trial: Trial) -> np.ndarray:
    return trial.values + trial.noise([0.03, 0.06, 0.12])


def times(*factors: float) -> Callable[[Trial], np.ndarray]:
    return lambda trial: trial.values * trial.random.choice(factors)


def clock(*hours: int) -> Callable[[Trial], np.ndarray]:
    def shifted(trial: Trial) -> np.ndarray:
        shift = trial.random.choice(hours) * trial.random.choice([-1, 1])
        return np.roll(trial.values, shift * HOUR // trial.site.step)

    return shifted


def line(trial: Trial) -> np.ndarray:
    stop = trial.onset + trial.random.choice([12, 24, 72]) * HOUR // trial.site.step
    values = trial.values.copy()
    values[trial.onset + 1 : stop] = np.nan
    filled = pd.Series(values).interpolate().to_numpy()
    return np.where(np.arange(len(values)) < stop, filled, values)


def tilted(trial: Trial) -> np.ndarray:
    middles = trial.ends - trial.site.step / 2
    sun = solar_position(trial.site.site, middles)
    zenith, ghi = sun["zenith"].to_numpy(), trial.values.clip(0)
    parts = irradiance.erbs(ghi, zenith, middles.day_of_year.to_numpy())
    tilt, azimuth = trial.random.choice([20, 30, 40]), trial.random.uniform(0, 360)
    plane = irradiance.get_total_irradiance(
        tilt, azimuth, zenith, sun["azimuth"].to_numpy(), parts["dni"], ghi, parts["dhi"]
    )
    return np.where(zenith < 87, plane["poa_global"], trial.values)


# Each kind, with the coarsest step that can hold it.
KINDS = {
    "dead, with noise": (dead, DAY),
    "stuck": (stuck, HOUR),
    "noisy": (noisy, HOUR),
    "unit, by a factor of 1000": (times(1e-3, 1e3), DAY),
    "unit, by a factor of 3.6 to 10": (times(0.1, 0.25, 1 / 3.6, 3.6, 4, 10), DAY),
    "scale, by a factor of 2": (times(0.5, 2), DAY),
    "clock, by 1 h": (clock(1), HOUR),
    "clock, by 2 to 8 h": (clock(2, 3, 5, 8), HOUR),
    "gap filled by a line": (line, HOUR),
    "tilted by 20 to 40 degrees": (tilted, HOUR),
}


def run(shared: Path, seed: int = SEED) -> list[dict]:
    caught, flagged, days = defaultdict(list), {}, 0
    for name, site in real_sites(shared):
        dates, count = flagged_days(site)
        flagged[name], days = dates, days + count
        for kind, trial, values in trials(site, seed):
            soon = is_caught(trial, values, DEADLINE)
            caught[kind].append((soon, soon or is_caught(trial, values, WEEK)))
    rates = {"all kinds": np.concatenate(list(caught.values())), **caught}
    rows = [
        {
            "figure": f"{kind}: of {len(found)} faults, caught within two days (a week)",
            "value": "{:.1f} % ({:.1f} %)".format(*100 * np.mean(found, axis=0)),
            "target": ">= 95 %" if kind == "all kinds" else None,
        }
        for kind, found in rates.items()
    ]
    count = sum(len(set().union(*dates.values())) for dates in flagged.values())
    rows.append(
        {
            "figure": f"untouched days newly flagged ({count} of {days:,})",
            "value": f"{100 * count / days:.2f} %",
            "target": "< 0.5 %",
        }
    )
    return rows + [
        {"figure": f"{name}, {flag}", "value": ", ".join(dates), "target": None}
        for name, by_flag in flagged.items()
        for flag, dates in by_flag.items()
    ]


def real_sites(shared: Path) -> Iterator[tuple[str, SiteData]]:
    """Each at its file's own step."""
    for table in TABLES:
        for source in resolve_sources({"sites": shared / "data" / table / "sites.csv"}):
            site = Reader(replace(source, nwp=None, clear_sky=None)).read()
            yield " ".join(dict.fromkeys([table, str(source.name)])).strip(), site.finer or site


def flagged_days(site: SiteData) -> tuple[dict[str, list[str]], int]:
    """The local days on which a new flag falls in daylight, and the number of days with data."""
    table = site.table[site.table["flag"] != "missing"]
    middles = pd.DatetimeIndex(table["start"] + site.step / 2)
    dates = middles.tz_convert(site.site.local_timezone).date
    # Before these checks there were the limits and the stuck runs of GHI, and none for power.
    known = READING_FLAGS if site.target.is_power else (*READING_FLAGS, "impossible", "stuck")
    new = np.flatnonzero(~table["flag"].isin(known))
    new = new[solar_position(site.site, middles[new])["zenith"] < 85] if len(new) else new
    found = pd.Series(dates[new]).groupby(table["flag"].to_numpy()[new]).unique()
    return {str(flag): list(map(str, days)) for flag, days in found.items()}, len(set(dates))


def trials(site: SiteData, seed: int) -> Iterator[tuple[str, Trial, np.ndarray]]:
    """Each starts at a random row whose next days are all but whole and unflagged."""
    random = np.random.default_rng([seed, len(site.table), round(100 * site.site.latitude) % 999])
    table, before, after = site.table, FLAG_MEMORY // site.step, (WEEK + DAY) // site.step
    for kind, (inject, max_step) in KINDS.items():
        if site.step > max_step or (inject is tilted and site.target.is_power):
            continue
        done = 0
        while done < TRIALS:
            onset = random.integers(before, len(table) - after)
            part = table.iloc[onset - before : onset + after]
            flag = part["flag"].iloc[before:]
            if flag.iloc[0] or not flag.isin(READING_FLAGS).all() or (flag == "").mean() < 0.5:
                continue
            values = part["value"].to_numpy()
            trial = Trial(site, pd.DatetimeIndex(part["end"]), values, before, random)
            faulty = np.where(np.arange(len(part)) >= before, inject(trial), values)
            done += 1
            yield kind, trial, np.where(np.isnan(values), np.nan, faulty)


def is_caught(trial: Trial, values: np.ndarray, deadline: pd.Timedelta) -> bool:
    """Whether a live forecast at the deadline warns of it, and does without some faulty value."""
    site, onset = trial.site, trial.ends[trial.onset]
    column = {"power" if site.target.is_power else "ghi": "value", "unit": site.target.unit}
    place = {key: getattr(site.site, key) for key in ("latitude", "longitude", "altitude")}
    keys = place | column | {"local_timezone": site.site.local_timezone, "label": "end"}
    frame = pd.DataFrame({"time": trial.ends, "value": values})
    # The model was trained on the days before the fault.
    trained_until = (onset - pd.Timestamp(0, tz="UTC")) // DAY
    peaks = tuple(rise for rise in site.peaks if rise[0] <= trained_until)
    layout = replace(site.layout, stated=dict.fromkeys(site.layout.stated))
    trained = replace(site.station, source=make_source(keys), layout=layout, peaks=peaks)
    live = Reader(trained.source, saved=trained, frame=frame).read(
        Window(live=True, until=onset + deadline)
    )
    table = (live.finer or live).table.set_index("end")[onset:]
    withheld = table["value"].isna() & (table["flag"] != "missing")
    if site.target.is_power:  # an unusual level stays an input, but is not learned from
        withheld |= table["flag"].isin(["outage", "scale"])
    named = any(fault.last >= onset and fault.kind != "data" for fault in live.faults)
    return bool(withheld.any() and named)
