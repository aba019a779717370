import pandas as pd
import pytest
from synthetic import MUNICH

from heliocast.core.clock import Grid
from heliocast.data.findings import Findings
from heliocast.data.sources import make_source
from heliocast.data.weather.runs import RunWindow, read_runs


@pytest.fixture(scope="session")
def read():
    """Reads a path or a frame, and gives the runs and the findings."""

    def read(data, step="1h", anchor="2023-01-01T00:00Z", window=None, site=MUNICH, **keys):
        frame = data if isinstance(data, pd.DataFrame) else None
        keys = {f"nwp_{key}": value for key, value in keys.items()}
        source = make_source(keys if frame is not None else keys | {"nwp": data})
        grid, findings = (
            Grid(pd.Timestamp(anchor), pd.Timedelta(step), site.local_timezone),
            Findings(),
        )
        return read_runs(source, site, grid, window or RunWindow(), findings, frame), findings

    return read
