"""The page in a browser. The tests share one browser, and each opens its page afresh."""

import re

import pandas as pd
import pytest
from browser import open_page

from heliocast.cli.main import main

NAME = r"=1+1 </script><img src=x onerror=alert(1)> <b>50%</b> a_b & \input{x} $ #"
SITE = "[Zürich] <i>--</i>"
SERIES = "document.getElementById('series')"
RANGE = f"{SERIES}.layout.xaxis.range"


def write_page(folder):
    assert main(["report", f"runs={folder}/runs", f"out={folder}/new/r.html", "figures=false"]) == 0
    return folder / "new/r.html"


@pytest.fixture(scope="module")
def report(tmp_path_factory, make_table, write_run):
    """Hostile names at two sites, with a failed run and one of another step."""
    folder = tmp_path_factory.mktemp("report")
    for site in (SITE, "other"):
        for number, run in enumerate([NAME, "plain"]):
            table = make_table(run, 30 + 9 * number, number, site, band=not number)
            path, settings = folder / f"runs/{len(site)},{number}", {"model.<u>": f"<s>{number}"}
            record = {"validation_rmse": 50 - number, "validation_rows": run}
            write_run(path, table.assign(model="m"), settings, "Europe/Zurich", **record)
    write_run(folder / "runs/failed", table, status="failed", error="<b>cause</b>")
    write_run(folder / "runs/odd", make_table("odd", site="far", step="30min", days=2))
    return write_page(folder)


@pytest.fixture(scope="module")
def day_ahead(tmp_path_factory, make_table, write_run, issued_daily, as_power):
    """A plant's next two days, forecast each morning by two settings with three seeds each."""
    folder = tmp_path_factory.mktemp("day_ahead")
    for number in range(6):
        table = issued_daily(make_table("net", 55, number, leads=1, band=True), hour=5, days=2)
        table.loc[table["lead_minutes"] > 24 * 60, "forecast"] += 25
        settings = {"model": "net", "model.window": number // 3, "seed": number % 3}
        write_run(folder / f"runs/{number}", as_power(table, 4.0), settings)
    return write_page(folder)


@pytest.fixture(scope="module")
def two_plants(tmp_path_factory, make_table, write_run, as_power):
    """A balcony and a farm, whose output fades over the summer. One run is the reference itself."""
    folder = tmp_path_factory.mktemp("two_plants")
    for number, (model, length) in enumerate([("net", None), ("net", "30d"), ("cliper", None)]):
        tables = []
        for site, peak in (("balcony", 0.6), ("farm", 9000)):
            table = make_table(
                model, 40 + 9 * number, number, site, 70, leads=2, first="2024-05-20"
            )
            if model == "cliper":
                table["forecast"] = table["reference"]
            table.loc[table["end"] > "2024-06-10", ["forecast", "observed", "reference"]] /= 4
            tables.append(as_power(table, peak))
        settings = {"model": model, "split.train_length": length}
        write_run(folder / f"runs/{number}", pd.concat(tables), settings)
    (folder / "runs/0/importance.csv").write_text(
        "input,lead_minutes,rmse_increase\n<b>wind,60,1\n<b>wind,120,2\npast,60,30\npast,120,20\n"
    )
    return write_page(folder)


@pytest.fixture(scope="module")
def browser():
    with open_page("about:blank") as opened:
        yield opened


@pytest.fixture
def visit(browser):
    page, problems = browser

    def open_file(path, width=1280):
        page.goto("about:blank")
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(path.as_uri())
        page.wait_for_selector("#series .scatterlayer path", state="attached")
        return page

    problems.clear()
    yield open_file
    assert problems == []


def cells(page, table):
    headings, *rows = (row.split("\t") for row in page.locator(f"#{table} tr").all_inner_texts())
    return pd.DataFrame(rows, columns=headings)


def test_the_page_works_offline_and_names_stay_text(report, visit):
    page = visit(report)
    assert page.inner_text("#verdict").startswith(f"{NAME} is the best of 2 runs")
    assert page.locator(".chart:not(:has(.trace))").count() == 0
    assert page.locator("img, b, i, u, s").count() == 0
    assert page.locator("#series .legendtext").all_text_contents() == [
        "10 to 90 %",
        "measured",
        NAME,
    ]
    assert NAME in page.locator(".chart .legendtext").all_text_contents()
    assert {SITE, "<s>0"} <= set(page.locator(".xtick text").all_text_contents())
    assert "validation picks no winner" in page.inner_text("main")
    assert "Validation RMSE" not in cells(page, "leaderboard")
    assert "site far, step 30min" in page.inner_text("#left_out")

    before = page.evaluate(RANGE)
    plot = page.locator("#series .nsewdrag")
    ends = {"source_position": {"x": 200, "y": 90}, "target_position": {"x": 500, "y": 92}}
    plot.drag_to(plot, **ends, force=True, steps=5)
    page.wait_for_function(f"(first) => {RANGE}[0] > first", arg=before[0].replace("T", " "))
    zoomed = page.evaluate(RANGE)
    assert zoomed != before
    page.select_option("#pick-run", "plain")
    assert page.locator("#series .legendtext").all_text_contents() == ["measured", "plain"]
    assert page.evaluate(RANGE) == zoomed

    with page.expect_download() as download:
        page.get_by_text("Save as CSV").first.click()
    saved = download.value.path().read_bytes()
    assert saved == (report.parent / "r_tables/leaderboard.csv").read_bytes()


def test_a_date_and_a_site_are_chosen_and_outlast_leaving_the_page(report, visit):
    page = visit(report)
    page.select_option("#pick-site", "other")
    page.fill("#pick-date", "2024-03-25")
    drawn = page.evaluate(f"{SERIES}.data.at(-1).y")
    page.goto("about:blank")
    page.go_back()
    page.wait_for_selector("#series .scatterlayer path", state="attached")
    assert page.input_value("#pick-site") == "other"
    assert page.evaluate(f"{SERIES}.data.at(-1).y") == drawn
    assert [time[:10] for time in page.evaluate(RANGE)] == ["2024-03-25", "2024-03-29"]
    assert page.text_content("#series .xtitle") == "Local time (Europe/Zurich)"

    page.locator(".chart").first.hover()
    with page.expect_download() as download:
        page.locator(".chart .modebar-btn").first.click()
    assert download.value.suggested_filename == "rmse_by_lead.svg"


def test_a_day_ahead_report_of_a_plant_with_seeds(day_ahead, visit):
    page = visit(day_ahead)
    board, verdict = cells(page, "leaderboard"), page.inner_text("#verdict")
    assert list(board["Seeds"]) == ["3", "3"]
    assert f"within chance (p = {board['p vs reference'][0]})" in verdict
    assert f"(p = {board['p vs best'][1]}) could be chance" in verdict
    assert "W/m²" not in page.inner_text("main")
    assert page.locator(".gtitle", has_text="Mean day at home").count() == 1

    first_run = page.locator(".chart").first.locator(".trace:has(.point)").first
    assert first_run.locator("path.js-line").count() == 2  # today, and after the night tomorrow
    curves = {}
    for day in ("today", "tomorrow"):
        page.select_option("#pick-lead", day)
        curves[day] = pd.Series(page.evaluate(f"{SERIES}.data.at(-1).y"))
    assert (curves["tomorrow"] - curves["today"]).mean() == pytest.approx(0.1, abs=0.001)

    plot = page.locator("#series .nsewdrag")
    plot.hover(position={"x": plot.bounding_box()["width"] / 8, "y": 100}, force=True)
    label = page.locator("#series .hoverlayer .legendtext", has_text="10 to 90 %").text_content()
    low, high = map(float, label.partition(":")[2].split(" to "))
    assert high - low == pytest.approx(2 * 1.2816 * 55 * 0.004, abs=0.002)


def test_a_date_is_typed_key_by_key_and_the_axis_fits_it(two_plants, visit):
    page = visit(two_plants)
    page.select_option("#pick-span", "1 day")
    page.focus("#pick-date")
    page.keyboard.type("06182024")
    assert page.input_value("#pick-date") == "2024-06-18"
    assert [time[:10] for time in page.evaluate(RANGE)] == ["2024-06-18", "2024-06-19"]
    assert 0.03 < page.evaluate(f"{SERIES}.layout.yaxis.range[1]") < 0.25  # May reaches 0.6 kW

    page.fill("#pick-date", "2020-01-01")
    page.locator("#pick-date").blur()
    assert page.input_value("#pick-date") == "2024-05-20"


def test_a_span_starts_where_the_reader_has_zoomed(two_plants, visit):
    page = visit(two_plants)
    page.select_option("#pick-span", "everything")
    plot = page.locator("#series .nsewdrag")
    ends = {"source_position": {"x": 600, "y": 90}, "target_position": {"x": 700, "y": 92}}
    plot.drag_to(plot, **ends, force=True, steps=5)
    page.wait_for_function(f"{SERIES}.layout.yaxis.range[1] < 0.25")
    zoomed_from = pd.Timestamp(page.evaluate(RANGE)[0])
    page.select_option("#pick-span", "1 day")
    assert abs(pd.Timestamp(page.evaluate(RANGE)[0]) - zoomed_from) < pd.Timedelta("1D")


def test_plants_are_shown_in_shares_with_one_p_value_a_pair(two_plants, visit):
    page = visit(two_plants)
    board = cells(page, "leaderboard").set_index("Run")
    rmse = board["RMSE % peak"].str.split().str[0].astype(float)
    verdict = page.inner_text("#verdict")
    gain = float(re.search(r"([\d.]+) % better than cliper", verdict)[1])
    assert gain == pytest.approx(100 * (1 - rmse["net"] / rmse["cliper"]), abs=0.3)
    assert f"{rmse['net']:.2f} % of the peak" in verdict
    assert board.loc["net", "p vs reference"] == board.loc["cliper", "p vs best"]
    assert "RMSE" not in board
    assert "RMSE (kW)" not in page.locator(".ytitle").all_text_contents()


def test_a_setting_against_null_and_the_inputs_importance_have_charts(two_plants, visit):
    page = visit(two_plants)
    assert {"30d", "null"} <= set(page.locator(".boxes .xtick text").all_text_contents())
    importance = page.locator(".chart", has_text="RMSE increase (kW)")
    assert importance.locator(".legendtext").all_text_contents() == ["past", "<b>wind"]


def test_a_phone_and_a_printed_page_hide_nothing(day_ahead, visit):
    page = visit(day_ahead, width=390)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.locator(".cue").first.inner_text() == "Scroll the table sideways for more columns."
    charts = "[...document.querySelectorAll('.js-plotly-plot')]"
    assert set(page.evaluate(f"{charts}.map((chart) => chart.layout.dragmode)")) == {False}

    page.set_viewport_size({"width": 700, "height": 900})  # A4 within its margins
    page.evaluate("document.querySelectorAll('details').forEach((part) => (part.open = true))")
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    edges = page.locator("table, .main-svg").evaluate_all(
        "(parts) => parts.map((part) => part.getBoundingClientRect().right)"
    )
    page.emulate_media(media="null")
    assert max(edges) <= 700


def test_names_stay_text_in_csv_and_latex(report):
    tables = report.parent / "r_tables"
    assert pd.read_csv(tables / "leaderboard.csv")["run"][0] == f"'{NAME}"
    latex = (tables / "site.tex").read_text(encoding="utf-8")
    assert r"a\_b \& \textbackslash{}input\{x\} \$ \# & {[}Zürich{]} \textless{}i" in latex
