"""Write a made-up fleet into `fleet/`, for the operator's guide: `python scripts/sample_fleet.py`.

Four plants lie under clouds that drift east, and their meters run up to now. `vendor.csv` is a
made-up forecast of their total, in MW.
"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from environment import enter_environment

if TYPE_CHECKING:
    from pandas import DataFrame, Series

FOLDER = Path("fleet")
ZONE = "Asia/Taipei"
DAYS = 90
STEP = "30min"
LATITUDE = 23.3
# From west to east, 15 km apart: the longitude, and the peak in kW.
PLANTS = {
    "harbour": (120.10, 4000),
    "saltpan": (120.25, 9000),
    "airfield": (120.40, 6000),
    "orchard": (120.55, 2500),
}


def meters() -> "DataFrame":
    """A column of kW for each plant. The clouds reach each a step after the one before."""
    import numpy as np
    import pandas as pd
    from scipy.signal import lfilter

    from heliocast.core.sun import Site, sun_table

    now = pd.Timestamp.now("UTC").floor(STEP)
    edges = pd.date_range(now - pd.Timedelta(days=DAYS), now, freq=STEP)
    noise = np.random.default_rng(0).normal(size=(2 + len(PLANTS), len(edges) - 1))
    weather = lfilter([0.1], [1, -0.98], noise[0])
    clouds = lfilter([0.4], [1, -0.7], noise[1])
    power = {}
    for number, (name, (longitude, peak)) in enumerate(PLANTS.items()):
        sun = sun_table(Site(name, LATITUDE, longitude, 0, ZONE), edges)["clear_sky"].to_numpy()
        local = lfilter([0.15], [1, -0.95], noise[2 + number])
        index = 0.15 + 0.9 / (1 + np.exp(-2 * (weather + np.roll(clouds, number) + local) - 1))
        power[name] = peak * index * sun / 1000
    return pd.DataFrame(power, edges[1:].rename("time")).round(1)


def vendors_forecast(total: "Series") -> "DataFrame":
    """The last week's mean at that time of day, issued at 06:00 on the day before."""
    import pandas as pd

    local = total.tz_convert(ZONE)
    usual = local.groupby(local.index.time).transform(lambda same: same.shift(2).rolling(7).mean())
    days = (local.index - pd.Timedelta(STEP)).normalize()
    columns = {"issue_time": days - pd.Timedelta("18h"), "end": local.index}
    return pd.DataFrame(columns | {"forecast (MW)": usual.to_numpy() / 1000}).dropna()


if __name__ == "__main__":
    enter_environment()
    if FOLDER.exists():
        sys.exit(f"{FOLDER} exists, and is left as it is.")
    FOLDER.mkdir()
    plants = meters()
    rows = ["name,path,latitude,longitude,altitude,local_timezone,power,unit,label,region"]
    for number, (name, (longitude, _)) in enumerate(PLANTS.items()):
        plants[name].rename("power").to_csv(FOLDER / f"{name}.csv")
        region = "west" if number < len(PLANTS) / 2 else "east"
        rows.append(f"{name},{name}.csv,{LATITUDE},{longitude},0,{ZONE},power,kW,end,{region}")
    (FOLDER / "sites.csv").write_text("\n".join([*rows, ""]), encoding="utf-8")
    vendor = vendors_forecast(plants.sum(axis=1))
    vendor.to_csv(FOLDER / "vendor.csv", index=False, float_format="%.3f")
    print(f"Wrote {FOLDER}/.")
