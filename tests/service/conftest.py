import pandas as pd
import pytest
from operation import QUIET, write_sites

import heliocast
from heliocast.forecast.live.forecaster import load_issuer
from heliocast.forecast.live.issue import issue_forecast
from heliocast.forecast.live.issued import Request
from heliocast.service.bulletin import Bulletin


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
    """The bulletin of a run at a time, for the keys given or else for the roof."""

    def issue(at, run=plants / "run", **keys):
        keys = keys or {"sites": plants / "sites.csv", "site": "roof"}
        request = Request(keys, pd.Timestamp(at, tz="UTC"))
        inputs = load_issuer(run).read(request)
        return Bulletin.of(inputs, issue_forecast(inputs, request))

    return issue
