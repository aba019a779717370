"""The status page in a browser, on a phone and on a desktop."""

import html
import re
import threading

import pandas as pd
import pytest
import uvicorn
from browser import open_page
from operation import Dial, meter, start_service
from synthetic import site_keys
from weather_runs import forecast_runs

from heliocast.service.access import Access
from heliocast.service.replies import Views
from heliocast.service.routes import build_app
from heliocast.service.server import listen
from heliocast.service.status_page import site_page

OVERFLOWS = "document.documentElement.scrollWidth > window.innerWidth"


@pytest.fixture
def served(plants, tmp_path):
    clock = Dial("2023-05-29 10:01")
    service = start_service(
        plants / "run", {"sites": plants / "sites.csv"}, tmp_path / "a.db", clock
    )
    for _ in range(3):
        clock.time += pd.Timedelta("1D")
        service.tick()
    app = build_app(Views(service), Access())
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none"))
    with listen("127.0.0.1", 0) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        yield service, f"http://127.0.0.1:{listener.getsockname()[1]}/"
        server.should_exit = True
        thread.join()


def test_an_owner_sees_the_energy_and_what_is_wrong(served, plants):
    service, address = served
    name = service.names[1]
    with open_page(address, width=390) as (page, problems):
        page.get_by_text(name, exact=True).click()
        assert page.inner_text("h1") == name
        assert "All is well" in page.inner_text("[role=status]")
        tomorrow = service.states[name].forecast.totals.iloc[1]
        tile = " ".join(page.locator(".day").last.inner_text().split())
        assert tile == "Tomorrow {forecast:.1f} kWh likely {q10:.1f} to {q90:.1f}".format(
            **tomorrow
        )
        measured, forecast = (
            page.locator(f"path.{kind}").bounding_box() for kind in ("measured", "forecast")
        )
        assert measured["x"] + 50 < forecast["x"] and forecast["height"] > 50

        totals = pd.read_parquet(plants / "run/totals.parquet")
        day = totals[(totals["site"] == name) & (totals["day"] == "2023-05-31")].iloc[0]
        cells = page.locator("#past td").all_inner_texts()
        assert (cells[0], cells[2]) == ("31 May", f"{day['observed']:.1f}")
        for width in (1280, 390):
            page.set_viewport_size({"width": width, "height": 800})
            assert not page.evaluate(OVERFLOWS)

        service.now.time += pd.Timedelta("3D")
        page.reload()
        assert "no fresh forecast" in page.inner_text("[role=status]")
        assert page.locator(".day").first.inner_text().endswith("not forecast")

        page.get_by_text("API and feeds").click()
        assert not page.evaluate(OVERFLOWS)
        assert "/api/sites/{name}/scores" in page.inner_text("main")
        assert not problems

        assert page.goto(f"{address}?site=unknown").status == 404
        page.get_by_text("roof", exact=True).click()
        assert page.inner_text("h1") == "roof"


def words(service):
    """The text of the only site's page."""
    [(name, state)] = service.states.items()
    page = site_page(Views(service), name, state).partition("<main>")[2]
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", page)).split())


def test_a_home_sees_its_week_and_a_problem_come_and_go(tmp_path):
    readings = meter("2023-05-22", days=12)
    readings[readings["time"] <= "2023-06-01 08:00Z"].to_csv(tmp_path / "m.csv", index=False)
    forecast_runs("2023-05-30", 3, "24h", hours=200).to_csv(tmp_path / "nwp.csv", index=False)
    keys = {"path": tmp_path / "m.csv", "power": "power", "unit": "kW", **site_keys()}
    keys |= {"nwp": tmp_path / "nwp.csv", "nwp_delay": "1h"}
    task = {"nwp_horizon": "7d", "quantiles": [0.1, 0.9]}
    service = start_service(task, keys, tmp_path / "a.db", Dial("2023-06-01 12:00"))
    assert "Heliocast is starting." in words(service)
    service.tick()

    text = words(service)
    assert "size is still being learned" in text
    assert "No readings have come since Thu 01 Jun, 10:00" in text and "Check the logger" in text
    assert "uses the weather forecast of Thu 01 Jun, 02:00." in text
    assert re.search(r"Sat 03 [\d.]+ [\d.]+ to [\d.]+ Sun 04 .* Wed 07", text)
    today = r"Today (\S+) kWh likely \S+ to \S+ (\S+) measured (\S+) estimated (\S+) to come"
    total, *parts = map(float, re.search(today, text).groups())
    so_far = readings.set_index("time")["power"]["2023-06-01 00:00Z":"2023-06-01 08:00Z"].sum()
    assert parts[0] == pytest.approx(so_far, abs=0.06)
    assert sum(parts) == pytest.approx(total, abs=0.2)

    readings.to_csv(tmp_path / "m.csv", index=False)
    service.now.time += pd.Timedelta("1h")
    service.tick()
    text = words(service)
    assert "All is well" in text and "estimated" not in text
    assert "Cleared on Thu 01 Jun, 15:00 The notice was: “No readings have come" in text


def test_a_plant_that_is_down_is_told_why_its_forecast_is_low(tmp_path):
    readings = meter("2023-05-01", days=33)
    readings.loc[readings["time"] > "2023-06-01 00:00Z", "power"] = 0
    readings.to_csv(tmp_path / "m.csv", index=False)
    keys = {"path": tmp_path / "m.csv", "power": "power", "unit": "kW", **site_keys()}
    service = start_service({}, keys, tmp_path / "a.db", Dial("2023-06-02 12:00"))
    service.tick()
    text = words(service)
    assert "for snow on the panels. The forecast allows for this." in text
    assert "being learned" not in text


def test_the_record_counts_the_days_on_which_the_range_held(plants, tmp_path):
    keys = {"sites": plants / "sites.csv", "site": "roof"}
    service = start_service(plants / "run", keys, tmp_path / "a.db", Dial("2023-05-20 10:01"))
    for _ in range(10):
        service.now.time += pd.Timedelta("1D")
        service.tick()

    totals = pd.read_parquet(plants / "run/totals.parquet").query("site == 'roof'")
    issues = pd.date_range("2023-05-21 10:00Z", "2023-05-28 10:00Z")
    days = totals[totals["issue_time"].isin(issues) & (totals["days_ahead"] == 1)]
    held = days["observed"].between(days["q10"], days["q90"]).sum()
    text = words(service)
    assert 0 < held < 8 and f"range held on {held} of 8 days" in text
    assert "uses no weather forecast" in text and "being learned" not in text
    assert not re.search(r"rmse|skill|\d h \d+ min", text, re.IGNORECASE)
