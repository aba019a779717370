import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from loading import assert_series, by_end, load, load_live, write
from synthetic import weather

from heliocast.core.errors import HeliocastError
from heliocast.report.inspection.outputs import clean_table

TRUTH = weather(days=20, step="15min")
MINUTES = weather(days=3, step="1min")
DAY = pd.Timedelta(days=1)


def logger_text(truth):
    """Local, day-first, start-labelled energy, which no short file could explain."""
    local = (truth["time"] - pd.Timedelta(minutes=15)).dt.tz_convert("Europe/Berlin")
    columns = {"date": local.dt.strftime("%d/%m/%Y"), "time": local.dt.hour * 100 + local.dt.minute}
    table = pd.DataFrame(
        columns | {"sensor": truth["ghi"] / 8, "sky": np.where(truth["ghi"] > 99, "sun", "dim")}
    )
    return table.to_csv(index=False, sep=";", decimal=",")


@pytest.fixture
def trained(tmp_path):
    keys = {"timezone": "Europe/Berlin", "label": "start", "unit": "Wh/m2", "scale": 2}
    return load(write(tmp_path, logger_text(TRUTH), "all.csv"), ghi="sensor", past="sky", **keys)


@pytest.mark.parametrize("rows", [slice(140, 141), slice(140, 142), slice(89, 90), slice(90, 105)])
def test_short_file_is_read_as_at_training(tmp_path, trained, rows):
    live = load_live(trained, write(tmp_path, logger_text(TRUTH[rows])))
    assert_series(live, TRUTH[rows])
    pd.testing.assert_frame_equal(live.past, trained.past[rows].reset_index(drop=True))


def test_clean_table_is_not_calibrated_twice(tmp_path, trained):
    table = clean_table(trained)[140:141]
    for data in (table, write(tmp_path, table.to_csv(index=False))):
        live = load_live(trained, data)
        assert_series(live, TRUTH[140:141])
        assert live.past.to_dict("records") == [{"sky=dim": 0, "sky=sun": 1}]


def test_a_files_own_word_beats_the_saved_settings(tmp_path):
    starts = (TRUTH["time"] - pd.Timedelta(minutes=15)).dt.tz_localize(None)
    trained = load(TRUTH.assign(time=starts), timezone="UTC", label="start")
    stamps = TRUTH["time"].dt.tz_convert("Asia/Tokyo")
    other = pd.DataFrame({"period_end": stamps, "GHI (Wh/m2)": TRUTH["ghi"] / 4})
    assert_series(load_live(trained, write(tmp_path, other[:50].to_csv(index=False))), TRUTH[:50])


def test_another_sensor_never_stands_in(tmp_path, trained):
    with pytest.raises(HeliocastError, match="no column 'sensor'"):
        load_live(trained, write(tmp_path, logger_text(TRUTH).replace("sensor", "ghi")))


def test_other_steps_are_averaged_or_refused():
    trained = load(TRUTH)
    assert_series(
        load_live(trained, MINUTES),
        load(MINUTES).table.rename(columns={"end": "time", "value": "ghi"}),
    )
    with pytest.raises(HeliocastError, match="own step, 1h"):
        load_live(trained, weather(days=1))
    with pytest.raises(HeliocastError, match="off those of the training data"):
        load_live(trained, TRUTH.assign(time=TRUTH["time"] + pd.Timedelta(minutes=7.5)))


@pytest.mark.parametrize("float_format", [None, "%.2f"])
def test_half_written_last_line_is_never_misread(tmp_path, float_format):
    trained, text = load(TRUTH), TRUTH[:45].to_csv(index=False, float_format=float_format)
    for cut in range(2, len(text.splitlines()[-1]) + 2):
        assert_series(load_live(trained, write(tmp_path, text[:-cut])), TRUTH[:44])
    whole = load_live(trained, write(tmp_path, text[:-1]))
    assert len(whole.table) == (45 if float_format else 44)


@pytest.mark.parametrize("rows", [600, 614, 1385, 1394])
def test_last_interval_is_complete(rows):
    live = load_live(load(MINUTES), MINUTES[:rows])
    assert live.table["end"].iloc[-1] == MINUTES["time"][rows - 1].floor("15min")


def test_series_with_nothing_in_it_is_not_refused():
    trained = load(MINUTES)
    early = MINUTES["time"][0] - 400 * DAY
    for data, until in [
        (MINUTES[:99].assign(ghi=np.nan), None),
        (MINUTES[600:602], None),
        (MINUTES, early),
    ]:
        table = load_live(trained, data, until=until, keep=DAY).table
        assert table["flag"].tolist() == ["missing"]
        assert table["end"][0] <= (until or data["time"].iloc[-1])


@pytest.mark.parametrize(
    "form", [lambda f: f, lambda f: f.set_index("time"), lambda f: f.astype(str)]
)
def test_until_and_keep(form):
    trained, until = load(TRUTH), TRUTH["time"][1500] + pd.Timedelta(minutes=14)
    assert_series(load_live(trained, form(TRUTH), until=until, keep=DAY), TRUTH[1404:1501])
    silent = TRUTH.assign(ghi=TRUTH["ghi"].where(TRUTH.index <= 900, -999))
    for limit in (None, until):
        assert_series(load_live(trained, form(silent), until=limit, keep=DAY), TRUTH[804:901])


def test_clear_sky_is_known_ahead_in_the_unit_of_ghi():
    frame = TRUTH.assign(ghi=(TRUTH["ghi"] / 4).where(TRUTH.index < 1800), cs=TRUTH["ghi"] / 2)
    trained = load(frame, clear_sky="cs", unit="Wh/m2", step="1h")
    means = 2 * TRUTH.resample("1h", on="time", closed="right", label="right")["ghi"].mean()
    for measurements, rows in [
        (trained, 450),
        (load_live(trained, frame, until=means.index[9], keep=DAY), 10),
    ]:
        np.testing.assert_allclose(by_end(measurements, "clear_sky"), means[:rows])
        np.testing.assert_allclose(measurements.clear_sky_ahead, means[rows:])
        assert measurements.clear_sky_ahead.index[0] == means.index[rows]


def test_live_file_without_the_clear_sky_column_leaves_it_empty():
    live = load_live(load(TRUTH.assign(cs=1.0), clear_sky="cs"), TRUTH)
    assert live.table["clear_sky"].isna().all()
    assert "clear_sky covers only 0 %" in live.warnings[0]


def test_loading_imports_nothing_heavy():
    heavy = {"pvanalytics", "statsmodels", "sklearn", "matplotlib", "plotly", "torch", "hydra"}
    code = f"import sys, heliocast.cli.inspect; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
