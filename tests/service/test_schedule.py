from dataclasses import replace

import pandas as pd
from open_meteo_server import error, serve
from operation import QUIET, Dial, start_service, write_sites
from synthetic import site_keys, weather

import heliocast
from heliocast.forecast.forecaster import Forecaster, pretrained
from heliocast.service.archive import Archive
from heliocast.service.fetching import WeatherFetcher
from heliocast.service.replies import Views
from heliocast.service.schedule import Service
from heliocast.service.status_page import site_page

HOUR = pd.Timedelta("1h")


def issue_times(service, name):
    return [f"{time:%d %H:%M}" for time in service.archive.forecasts(name)["issue_time"].unique()]


def test_a_daily_issue_follows_the_local_clock(tmp_path):
    weather(start="2023-02-20").to_csv(tmp_path / "site.csv", index=False)
    keys, task = {"path": tmp_path / "site.csv"}, {"issue_at": "11:00", "horizon": "tomorrow"}
    heliocast.train(model="cliper", settings=task | QUIET, folder=tmp_path, **keys, **site_keys())
    clock = Dial("2023-03-25 08:00")
    service = start_service(tmp_path, keys, tmp_path / "live.db", clock)
    for _ in range(28):
        service.tick()
        assert service.staleness(service.states["site"]) is None
        clock.time += HOUR
    assert issue_times(service, "site") == ["24 10:00", "25 10:00", "26 09:00"]
    # Today's energy is from yesterday's forecast.
    assert "not forecast" not in site_page(Views(service), "site", service.states["site"])


def test_the_shipped_model_serves_one_file_and_waits_for_its_logger(tmp_path):
    weather().to_csv(tmp_path / "garden.csv", index=False)
    keys, clock = {"path": tmp_path / "garden.csv", **site_keys()}, Dial("2023-05-01 10:00:10")
    archive = Archive(tmp_path / "live.db", create=True)
    service = Service(pretrained(), keys, archive, clock, wait=pd.Timedelta("30s"))
    service.tick()
    assert issue_times(service, "garden") == ["01 09:00"]
    clock.time += pd.Timedelta("20s")
    service.tick()
    assert issue_times(service, "garden") == ["01 09:00", "01 10:00"]
    assert "Average miss" in site_page(Views(service), "garden", service.states["garden"])


def test_weather_is_fetched_on_schedule_and_credited(plants, tmp_path):
    with serve("2023-06-01 10:00Z") as server:
        keys = {"sites": plants / "sites.csv", "site": "roof", "nwp": tmp_path / "nwp"}
        service = start_service(plants / "run", keys, tmp_path / "live.db", server.clock.now)
        for hours in (0, 1, 1, 1):  # with a restart each time
            server.now += hours * HOUR
            fetcher = WeatherFetcher(service.sources, 3 * HOUR, server.clock, server.url)
            service.fetchers = [fetcher]
            fetcher.tick()
            fetcher.tick()
        assert [request["at"].hour for request in server.requests] == [10, 13]

        server.now += 3 * HOUR
        server.script.append(error(400, "No such model"))
        fetcher.tick()
        service.tick()
        page = site_page(Views(service), "roof", service.states["roof"])
        assert "could not be fetched" in page and 'href="https://open-meteo.com/"' in page
        server.now += HOUR / 4
        fetcher.tick()
        assert not fetcher.problems and len(list(keys["nwp"].glob("*.csv"))) == 3


def test_a_long_first_cycle_serves_each_site_as_it_comes_and_can_be_stopped(tmp_path, monkeypatch):
    table = pd.read_csv(write_sites(tmp_path, ["roof"], start="2023-05-20", days=20))
    table.loc[[0] * 100].assign(name=[f"roof{n}" for n in range(100)]).to_csv(
        tmp_path / "sites.csv", index=False
    )
    keys = {"sites": tmp_path / "sites.csv"}
    service = start_service({}, keys, tmp_path / "live.db", Dial("2023-06-01 10:00"))
    issue_one, served = Forecaster.issue_one, []

    def watched(*arguments, **keywords):
        served.append(sum(service.status(name).state != "stale" for name in service.names))
        if len(served) == 3:
            service.stopping.set()
        return issue_one(*arguments, **keywords)

    monkeypatch.setattr(Forecaster, "issue_one", watched)
    monkeypatch.setattr("heliocast.service.schedule.PUBLISH_SECONDS", 0)
    service.tick()
    assert served == [0, 1, 2]
    assert service.archive.latest("roof2") and not service.archive.latest("roof3")


def test_services_on_one_archive_serve_their_own_forecasts(plants, tmp_path):
    keys, clock = {"sites": plants / "sites.csv", "site": "roof"}, Dial("2023-06-01 10:00")
    models = [plants / "run", {"horizon": "2h"}, {"horizon": "3h"}]
    for model in models:
        start_service(model, keys, tmp_path / "live.db", clock).tick()
    restarted = [start_service(model, keys, tmp_path / "live.db", clock) for model in models]
    assert [len(each.states["roof"].forecast.table) for each in restarted] == [48, 2, 3]
    clock.time += 5 * HOUR
    assert restarted[1].review("roof").scores["n"].tolist() == [1, 1, 2]


def test_old_forecasts_are_thinned_only_when_asked(plants, issue, tmp_path):
    keys, clock = {"sites": plants / "sites.csv", "site": "roof"}, Dial("2023-06-03 00:00")
    service = start_service(plants / "run", keys, tmp_path / "live.db", clock)
    forecast = issue("2023-06-01 00:00")
    times = forecast.issue_time + pd.to_timedelta(range(48), "h")
    for time in times:
        table = forecast.table.assign(issue_time=time)
        service.archive.add([replace(forecast, issue_time=time, table=table)])
    service.tick()
    assert len(issue_times(service, "roof")) == 49
    service.thin_after = 24 * HOUR
    service.tick()
    kept = issue_times(service, "roof")
    assert kept[:5] == ["01 00:00", "01 06:00", "01 12:00", "01 18:00", "02 00:00"]
    assert len(kept) == 4 + 25
