"""The last guard against a misread file: a run whose data or scores are absurd is no success.

The limits are far beyond what a poor model or bad weather can give.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY
from heliocast.core.errors import HeliocastError
from heliocast.data.daylight import daylight
from heliocast.data.measurements.samples import NO_UNIT
from heliocast.data.site_data import SiteData
from heliocast.evaluate.metrics import ALL

MAX_PLANT_KW = 5e6  # about the largest solar park
MIN_DAYLIGHT_SHARE = 0.1  # the median day with any data must have values for this much daylight
MAX_ERROR_PEAKS = 3  # the highest plausible RMSE, as a multiple of the site's peak
# The model's and the reference's RMSE cannot both be above this multiple of the mean measurement.
MAX_ERROR_MEANS = 10
ADVICE = "The file is probably misread. Check its data.* keys with heliocast inspect."


def require_plausible_data(sites: Sequence[SiteData]) -> None:
    """Refuse a plant larger than any, in a unit that was assumed, and days that are mostly gaps."""
    for data in sites:
        unit_is_assumed = any(warning.startswith(NO_UNIT) for warning in data.warnings)
        if unit_is_assumed and data.target.peak > MAX_PLANT_KW:
            raise HeliocastError(
                f"The data of {data.site.name} is absurd: its peak of {data.target.peak:,.0f} kW "
                "is more than any plant gives. Give the meter's unit with data.unit."
            )
        share = _typical_daylight_share(data)
        if share < MIN_DAYLIGHT_SHARE:
            raise HeliocastError(
                f"The data of {data.site.name} is absurd: a typical day has values for only "
                f"{100 * share:.0f} % of its daylight. {ADVICE}"
            )


def _typical_daylight_share(data: SiteData) -> float:
    """The share of the daylight that is not missing, on the median day that has any row."""
    if data.step >= DAY:
        return 1.0
    table = data.table
    is_lit = ~daylight(data.site, data.grid.edges(0, len(table))).dark
    is_present = (table["flag"] != "missing").to_numpy()
    day = np.arange(len(table)) // (DAY // data.step)
    lit_rows = np.bincount(day, is_lit)
    measured_days = (np.bincount(day, is_present) > 0) & (lit_rows > 0)
    if not measured_days.any():
        return 1.0
    present_rows = np.bincount(day, is_lit & is_present)
    return float(np.median(present_rows[measured_days] / lit_rows[measured_days]))


def require_plausible_scores(metrics: pd.DataFrame, sites: Sequence[SiteData]) -> None:
    """Refuse errors that no forecast of rightly read measurements can have."""
    peaks = {data.site.name: data.target.peak for data in sites}
    for row in metrics[metrics["lead_minutes"] == ALL].to_dict("records"):
        problem = f"The {row['split']} scores are absurd: the RMSE"
        if row["site"] in peaks and row["rmse"] > MAX_ERROR_PEAKS * peaks[row["site"]]:
            times = row["rmse"] / peaks[row["site"]]
            raise HeliocastError(
                f"{problem} at {row['site']} is {times:,.0f} times the peak. {ADVICE}"
            )
        # A model that is worse than the reference gets a higher limit, since that is no fault of
        # the data. Only the pooled row is checked, so that one dead plant does not fail a fleet.
        times_reference = max(1 - row.get("skill", 0), 1)
        if row["site"] == ALL and row["nrmse"] > MAX_ERROR_MEANS * times_reference:
            raise HeliocastError(
                f"{problem} is {100 * row['nrmse']:,.0f} % of the mean measurement. Either next "
                "to nothing was measured in that period, so move it with split.test_start, or the "
                "file is misread, which heliocast inspect shows."
            )
