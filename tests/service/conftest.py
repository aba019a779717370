import pandas as pd
import pytest
from operation import QUIET, write_sites

import heliocast
from heliocast.forecast.forecaster import load


@pytest.fixture(scope="session")
def plants(tmp_path_factory):
    """A folder with `sites.csv`: two plants' hourly meters from 1 March to 29 June 2023.

    `run` is a model of both for two days ahead, which has learned up to 11 May.
    """
    folder = tmp_path_factory.mktemp("plants")
    table = write_sites(folder, ["roof", "<b>barn</b> & co"], start="2023-03-01", days=120)
    settings = {"horizon": "2d", "quantiles": [0.1, 0.9], "split.test_start": "2023-05-11"}
    heliocast.train(None, "cliper", sites=table, settings=settings | QUIET, folder=folder / "run")
    return folder


@pytest.fixture(scope="session")
def issue(plants):
    """The forecast of a run at a time, for the keys given or else for the roof."""

    def issue(at, run=plants / "run", **keys):
        keys = keys or {"sites": plants / "sites.csv", "site": "roof"}
        return load(run).issue_one(keys, pd.Timestamp(at, tz="UTC"))

    return issue
