"""Write the guides' sample exports into the working directory: `python scripts/samples.py`.

Both hold the real meter of the demo, NREL's PVDAQ system 50, in the form of an inverter's export.
"""

import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from environment import enter_environment

if TYPE_CHECKING:
    from pandas import Series

ZONE = "America/Denver"
DAYS_A_YEAR = 365.2425


def plant_export(watts: "Series") -> str:
    """A year with title rows, local times, a day exported twice, and a week in kW."""
    year = watts.tz_convert(ZONE)["2012-10-01":"2013-09-30"].dropna().round()
    year["2013-06-10":"2013-06-16"] /= 1000
    lines = year.index.strftime("%m/%d/%Y,%I:%M %p,") + year.map("{:g}".format)
    rows = [*lines[:"2013-03-31"], *lines["2013-03-31":]]
    return "\n".join(["Plant report", "System 50", "", "Date,Time,AC Power (W)", *rows, ""])


def home_export(watts: "Series") -> str:
    """The last 400 days up to now, moved on by whole years so that the seasons fit."""
    import pandas as pd

    now = pd.Timestamp.now("UTC")
    moved = watts.shift(freq=pd.Timedelta(days=round((now.year - 2013) * DAYS_A_YEAR)))
    recent = moved[now - pd.Timedelta(days=400) : now].dropna().round().tz_convert(ZONE)
    return recent.tz_localize(None).astype(int).rename("Power (W)").to_csv(index_label="Time")


if __name__ == "__main__":
    enter_environment()
    import heliocast

    logging.disable(logging.WARNING)  # the guides show what is found in these files
    meter = 1000 * heliocast.read(power="ac_power").set_index("end")["power"]
    logging.disable(logging.NOTSET)
    exports = {"plant.csv": plant_export, "inverter.csv": home_export}
    for name, export in exports.items():
        if Path(name).exists():
            print(f"{name} exists, and is left as it is.", file=sys.stderr)
        else:
            Path(name).write_text(export(meter), encoding="utf-8")
            print(f"Wrote {name}.")
