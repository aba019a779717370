"""The weather forecast runs that a live forecast can use."""

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings
from heliocast.data.site_data import Layout, Measurements
from heliocast.data.weather.runs import TIME_COLUMNS, Window, read_runs
from heliocast.forecast.live.issued import Caveat, Request

# The layout of a site that has no measurements.
NO_FILE = Layout(format="none", stated={}, decimal=None, packed_clock=False, own_step=1)


def runs_in_hand(
    measurements: Measurements,
    request: Request,
    when: pd.Timestamp,
    at: pd.Timestamp | None,
    memory: pd.Timedelta,
    warnings: list[Caveat],
) -> pd.DataFrame:
    """The runs of `data.nwp`, or of the request's frame, for a forecast with the issue time `when`.

    An issue time is rounded down to the step. A run that arrives later within that step, but by
    the time of asking, is in hand all the same: one fetched at 10:07 serves a forecast at 10:08.
    """
    grid, findings, asked = measurements.grid, Findings(), at or pd.Timestamp.now("UTC")
    until = (request.now or asked) if grid.floor(asked) == grid.floor(when) else when
    window = Window(True, when - memory, until)
    runs = read_runs(measurements.source, measurements.site, grid, window, findings, request.nwp)
    if findings.faults:
        raise HeliocastError("\n".join(findings.faults))
    warnings += [Caveat("nwp", sentence) for sentence in findings.warnings]
    arrival = runs["available_time"]
    if measurements.layout == NO_FILE:  # the newest run also tells of the hours that are over
        arrival = arrival.clip(upper=runs["end"] - grid.step)
    return runs.assign(available_time=arrival.where(arrival <= when, when))


def no_runs() -> pd.DataFrame:
    times = {name: pd.Series(dtype="datetime64[us, UTC]") for name in TIME_COLUMNS}
    return pd.DataFrame(times | {"ghi": pd.Series(dtype=float)})
