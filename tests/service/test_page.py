"""The status page in a browser, on a phone and on a desktop."""

import threading

import pandas as pd
import pytest
import uvicorn
from browser import open_page
from operation import Dial, start_service

from heliocast.service.access import Access
from heliocast.service.replies import Views
from heliocast.service.routes import build_app
from heliocast.service.server import listen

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
        assert f"measured {day['observed']:.1f} kWh" in page.get_attribute(".bars div", "title")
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
