"""Power from irradiance against real meters: pvlib's chain, and the response learned from each.

The files are read with pandas, so no flag removes an outage or snow from the scores.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.surfrad import figure

from heliocast.core.clock import HOUR
from heliocast.core.plant import Plant, parse_plant
from heliocast.core.source import Source
from heliocast.core.sun import Site, sun_table
from heliocast.core.target import POWER
from heliocast.data.demo import demo_path
from heliocast.data.plant.curve import plant_response
from heliocast.data.plant.physics import ac_power, sky_over
from heliocast.data.site_data import Layout, SiteData

SYSTEM50 = Plant(kwp=(1.0,), tilt=(45.0,), azimuth=(158.0,))  # from the gallery of pvanalytics
SYSTEM50_PEAK = 2.922  # kW
LAG = 24


def run(shared: Path) -> list[dict]:
    scores = {
        "system50, satellite GHI, % of the peak": system50(shared / "data/plants"),
        "gefcom, forecast GHI, % of the rating": gefcom(shared / "data/gefcom"),
    }
    return [
        figure(f"{data}: {method}, RMSE / bias", f"{row['rmse']:.1f} / {row['bias']:+.1f}")
        for data, table in scores.items()
        for method, row in table.iterrows()
    ]


def system50(folder: Path) -> pd.DataFrame:
    """Its rating is not in the file, so it is set to match the energy of 2011 and 2012."""
    site = site_of(pd.read_csv(folder / "sites.csv").set_index("name").loc["system50"])
    power = read(folder / "system50.csv.gz")["power"]
    power = power.resample("1h", closed="right", label="right").sum(min_count=4) / 4
    instants = pd.read_parquet(demo_path()).set_index("index").tz_convert("UTC")
    weather = instants[["ghi", "temp_air"]].astype(float)
    weather = (weather + 2 * weather.shift(1) + weather.shift(2)) / 4  # half-hourly to hourly means
    hours = weather.reindex(power.index).assign(power=power / SYSTEM50_PEAK, wind_speed=np.nan)
    before = hours[:"2012-12-31"].dropna(subset=["ghi", "power"])
    ends = pd.DatetimeIndex(before.index)
    per_kwp = ac_power(SYSTEM50, sky_over(site, ends - HOUR, ends), before["ghi"].to_numpy())
    plant = replace(SYSTEM50, kwp=(before["power"].sum() / per_kwp.sum(),))
    return score(site, plant, hours, "2013-01-01")


def gefcom(folder: Path) -> pd.DataFrame:
    tables = []
    for _, row in pd.read_csv(folder / "sites.csv").set_index("name").iterrows():
        plant = parse_plant({key: row[f"pv.{key}"] for key in ("kwp", "tilt", "azimuth")})
        hours = read(folder / row["path"]).join(read(folder / row["nwp"]))
        tables.append(score(site_of(row), plant, hours, "2013-07-01"))
    return sum(tables[1:], tables[0]) / len(tables)


def score(site: Site, plant: Plant, hours: pd.DataFrame, test_start: str) -> pd.DataFrame:
    """RMSE and bias in %, on the test period's hours with a zenith below 85°."""
    ends = pd.DatetimeIndex(hours.index)
    ghi, air, wind, power = hours[["ghi", "temp_air", "wind_speed", "power"]].to_numpy().T
    sky = sky_over(site, ends - HOUR, ends)
    table = pd.DataFrame({"start": ends - HOUR, "end": ends, "value": power})
    table = table.assign(metered=power, flag="")
    layout = Layout("csv", {}, None, False)
    meter = SiteData(site, Source(), layout, POWER, HOUR, table, table[[]])
    learned = plant_response(meter, 0, len(table), LAG)
    modelled = pd.DataFrame(
        {
            "chain at 20 °C": ac_power(plant, sky, ghi),
            "chain with the weather": ac_power(plant, sky, ghi, air, wind),
            "learned response": learned.power(np.arange(len(table)), ghi),
        }
    )
    zenith = sun_table(site, meter.grid.edges(0, len(table)))["zenith"]
    scored = (zenith < 85) & (ends > pd.Timestamp(test_start, tz=site.local_timezone))
    errors = 100 * modelled.sub(power, axis=0)[scored].dropna()
    return pd.DataFrame({"rmse": np.sqrt((errors**2).mean()), "bias": errors.mean()})


def read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, parse_dates=["time"], index_col="time")


def site_of(row: pd.Series) -> Site:
    return Site(str(row.name), *row[["latitude", "longitude", "altitude", "local_timezone"]])
