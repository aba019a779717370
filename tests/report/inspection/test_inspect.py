import re

import numpy as np
import pandas as pd
import pytest
from browser import open_page
from failing import meter
from loading import assert_series, load, write
from synthetic import weather

from heliocast.cli.main import main
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources
from heliocast.report.inspection.figures import against_clear_sky, day_by_hour, variogram
from heliocast.report.inspection.page import weather_correlations

TRUTH = weather(days=20, step="10min")


def inspect(path, *words):
    return main(
        ["inspect", f"data.path={path}", "data.latitude=48.1", "data.longitude=11.6", *words]
    )


@pytest.fixture
def faulty(tmp_path):
    frame = TRUTH.assign(ghi=TRUTH["ghi"].mask((TRUTH.index > 500) & (TRUTH.index <= 800), 77))
    frame["temp <script>"] = frame["ghi"] / 50
    return write(tmp_path, pd.concat([frame, frame[-3:]]).drop(70).to_csv(index=False))


def test_summary(faulty, capsys):
    assert inspect(faulty) == 0
    printed = capsys.readouterr().out
    for expected in [
        r"GHI +'ghi'",
        r"Unit +W/m2",
        r"Label +end",
        r"Step +10min",
        r"Span +2023-04-01 00:00 to 2023-04-21",
        r"assumed; data.label",
        r" 3 duplicate rows",
        r" 300 stuck",
        r" 1 missing",
        "is enough history",
    ]:
        assert re.search(expected, printed), expected


@pytest.mark.parametrize(
    "frame, verdict",
    [
        (TRUTH[:200], "not enough history"),
        (TRUTH.assign(ghi=TRUTH["ghi"].mask(TRUTH.index > 1500, 77)), "no good value"),
    ],
)
def test_verdict(tmp_path, capsys, frame, verdict):
    assert inspect(write(tmp_path, frame.to_csv())) == 0
    assert verdict in capsys.readouterr().out


@pytest.mark.parametrize("name, step", [("a.csv", None), ("a.csv", "1d"), ("a.parquet", "1h")])
def test_clean_series_reads_back_identically(tmp_path, faulty, name, step):
    words = ["data.local_timezone=Europe/Berlin", *([f"data.step={step}"] if step else [])]
    assert inspect(faulty, f"out={tmp_path / name}", *words) == 0
    pd.testing.assert_frame_equal(load(tmp_path / name).table, load(faulty, step=step).table)


def test_clean_series_keeps_a_fine_files_own_step(tmp_path):
    minutes = weather(days=1, step="1min")
    assert inspect(write(tmp_path, minutes.to_csv()), f"out={tmp_path / 'a.csv'}") == 0
    written = pd.read_csv(tmp_path / "a.csv")
    assert (list(written), len(written)) == (["start", "end", "ghi", "flag"], 1440)


def test_save_adds_and_renews_rows_that_read_the_same(tmp_path):
    table = write(tmp_path, "name;path;longitude;owner\nold;old.csv;-3,5;=me\n", "sites.csv")
    frame = pd.DataFrame(
        {"Day, UTC": TRUTH["time"].dt.date, "clock": TRUTH["time"].dt.time, "=x": TRUTH["ghi"] / 6}
    )
    path = write(tmp_path, frame.to_csv(index=False))
    for _ in range(2):
        assert inspect(path, "data.ghi==x", "data.unit=Wh/m2", f"save={table}") == 0
    old, new = resolve_sources({"sites": table})
    assert_series(Reader(new).read(), TRUTH)
    assert old.longitude == -3.5
    assert pd.read_csv(table)["owner"][0] == "'=me"
    assert inspect(path, "data.ghi==x", "data.unit=Wh/m2", "data.site=old", f"save={table}") == 2


@pytest.mark.parametrize("word", ["out=data.csv", "save=data.csv", "out=a.xlsx", "ouy=a.csv"])
def test_input_is_never_overwritten_and_bad_outputs_are_refused(faulty, monkeypatch, word):
    monkeypatch.chdir(faulty.parent)
    before = faulty.read_bytes()
    assert inspect(faulty, word) == 2
    assert [file.read_bytes() for file in faulty.parent.iterdir()] == [before]


def test_page_is_self_contained_and_text_stays_text(tmp_path, faulty):
    assert inspect(faulty, f"report={tmp_path / 'a.html'}", "data.site=<b>roof") == 0
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert re.findall(r'src="(.{10})', page) == ["data:image"] * 6
    assert "<td>temp &lt;script&gt;</td>" in page
    assert "<b>" not in page and "<script" not in page


def test_wrong_settings_give_the_page_but_no_series(tmp_path, faulty, capsys):
    words = ["data.longitude=-60", f"report={tmp_path / 'a.html'}", f"out={tmp_path / 'a.csv'}"]
    assert inspect(faulty, *words) == 2
    assert "the longitude or the label is wrong" in capsys.readouterr().err
    assert (tmp_path / "a.html").exists() and not (tmp_path / "a.csv").exists()


@pytest.mark.parametrize(
    "rows, words", [(3, []), (2880, ["data.step=1d"]), (200, ["data.latitude=-89"])]
)
def test_page_of_little_data(tmp_path, rows, words):
    frame = TRUTH[:rows].assign(ghi=0) if "data.latitude=-89" in words else TRUTH[:rows]
    assert inspect(write(tmp_path, frame.to_csv()), f"report={tmp_path / 'a.html'}", *words) == 0
    assert "data:image/png" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_variogram_of_a_random_walk_grows_with_the_lag():
    walk = np.random.default_rng(0).normal(size=20_000).cumsum()
    walk[::7] = np.nan
    np.testing.assert_allclose(variogram(7 * walk, np.arange(1, 5)), [1, 2, 3, 4], rtol=0.05)


def test_correlation_with_a_column_that_mirrors_ghi():
    measurements = load(TRUTH.assign(cloud=2000 - TRUTH["ghi"], flat=1), past=["cloud", "flat"])
    table = weather_correlations(measurements, against_clear_sky(measurements)["index"])
    assert table["value"].to_dict() == {"cloud": pytest.approx(-1)}


def test_light_lies_between_sunrise_and_sunset():
    days = day_by_hour(load(TRUTH))
    lit = np.flatnonzero(days.values[:, 5] > 0) / 6
    assert (lit[0], lit[-1] + 1 / 6) == pytest.approx((days.sunrise[5], days.sunset[5]), abs=0.2)


def test_variogram_is_of_the_raw_series_so_it_cycles_with_the_day():
    ghi = TRUTH["ghi"]
    half, whole = variogram(ghi.to_numpy(), np.array([72, 144]))
    assert half == pytest.approx(ghi.diff(72).var() / ghi.diff().var(), rel=1e-3)
    assert half > 5 * whole


def test_days_without_data_are_no_history(tmp_path, capsys):
    frame = weather(days=110)
    frame = frame[(frame.index < 5 * 24) | (frame.index >= 72 * 24)]
    assert inspect(write(tmp_path, frame.to_csv())) == 0
    assert "on little: only 10 days with data, of 76," in capsys.readouterr().out


def test_constant_weather_columns_are_named_as_such(tmp_path):
    frame = TRUTH[:500].assign(temp_air=20)
    assert inspect(write(tmp_path, frame.to_csv()), f"report={tmp_path / 'a.html'}") == 0
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "Constant, so with no correlation: temp_air." in page and "No weather col" not in page


def test_weather_runs_are_summarised(tmp_path, capsys):
    hours = weather(days=20)
    issued = (hours["time"] - pd.Timedelta("1h")).dt.floor("D") - pd.Timedelta("12h")
    runs = hours.assign(issue_time=issued)[:240].to_csv(index=False)
    words = [f"data.nwp={write(tmp_path, runs, 'nwp.csv')}", "data.nwp_delay=7h"]
    path = write(tmp_path, hours.to_csv(index=False))
    assert inspect(path, *words) == 0
    printed = capsys.readouterr().out
    for expected in ["Runs +10, .* at 12:00 UTC", "7 h after", "13 to 36 h", "Coverage +50 %"]:
        assert re.search(expected, printed), expected
    assert inspect(path, *words, f"out={tmp_path / 'nwp.csv'}") == 2


def test_a_plants_page_speaks_of_power_and_fits_a_phone(tmp_path, capsys):
    path = write(tmp_path, meter(weather(days=20)).to_csv(index=False))
    words = ["data.power=power", "data.unit=kW", f"report={tmp_path / 'a.html'}"]
    assert inspect(path, *words, "pv.kwp=5", "pv.azimuth=0", "pv.tilt=30") == 0
    printed = capsys.readouterr().out
    assert re.search(r"Peak +[34]\.\d+ kW", printed) and "Warning: pv.azimuth" in printed
    with open_page(tmp_path / "a.html", width=390) as (page, problems):
        text = page.inner_text("main")
        assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert "The plant under a clear sky" in text and not problems
    assert not re.search("GHI|W/m", printed + text)


def test_many_sites_are_a_table_with_a_row_each(tmp_path, capsys):
    names = ["a", "b", "c", "<b>d"]
    for number in range(len(names)):
        gap = TRUTH.index[5 * 144 : (5 + 2 * number) * 144]  # of 0, 2, 4 and 6 days
        write(tmp_path, TRUTH.drop(gap).to_csv(index=False), f"{number}.csv")
    sites = pd.DataFrame({"name": names, "path": [f"{number}.csv" for number in range(4)]})
    sites.assign(latitude=48.1, longitude=11.6).to_csv(tmp_path / "sites.csv", index=False)
    page_file = tmp_path / "sites.html"
    assert main(["inspect", f"data.sites={tmp_path}/sites.csv", f"report={page_file}"]) == 0
    printed = capsys.readouterr().out
    assert [line.split()[0] for line in printed.splitlines()[1:5]] == names
    assert "Warning:" not in printed
    with open_page(page_file) as (page, problems):
        rows = [row.split("\t") for row in page.locator("#sites tbody tr").all_inner_texts()]
        assert "There is no data" in page.locator("details").last.text_content()
    assert [row[0] for row in rows] == names and not problems
    assert [float(row[5].split()[0]) for row in rows] == pytest.approx([100, 90, 80, 70], abs=1)


def test_one_missing_day_is_among_the_pages_gaps(tmp_path):
    whole_day = TRUTH.index[5 * 144 : 6 * 144]
    afternoon = TRUTH.index[9 * 144 + 72 : 10 * 144]
    path = write(tmp_path, TRUTH.drop([*whole_day, *afternoon]).to_csv(index=False))
    assert inspect(path, f"report={tmp_path}/data.html") == 0
    day = pd.Timestamp(TRUTH["time"][whole_day[72]])
    with open_page(tmp_path / "data.html") as (page, _):
        assert page.locator(".warning").all_inner_texts() == [f"There is no data on {day:%F}."]
