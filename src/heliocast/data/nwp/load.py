"""A site's weather forecast runs, on the grid of its measurements."""

import pandas as pd

from heliocast.data.findings import Findings
from heliocast.data.grid.placement import Scope
from heliocast.data.measurements import Measurements


def load_runs(measurements: Measurements, scope: Scope, findings: Findings) -> pd.DataFrame:
    """The runs that `data.nwp` names, as `Measurements.nwp` describes them."""
    source = measurements.source
    runs = pd.read_csv(str(source.nwp)).rename(columns={"time": "end"})
    for name in {"issue_time", "available_time", "end"} & set(runs):
        runs[name] = pd.to_datetime(runs[name], utc=True).dt.as_unit("us")
    if "available_time" not in runs:
        runs["available_time"] = runs["issue_time"] + pd.Timedelta(str(source.nwp_delay))
    return runs
