"""Another tool's forecast table is read as any other table is."""

import numpy as np
import pandas as pd
import pytest

from heliocast.core.errors import HeliocastError
from heliocast.report.comparison.forecast_files import read_forecasts

ENDS = pd.date_range("2024-06-13 08:00", periods=8, freq="h", tz="UTC")
TABLE = pd.DataFrame({"issue_time": ENDS - pd.Timedelta(hours=1), "end": ENDS, "site": "NA"})
TABLE = TABLE.assign(forecast=100.5 + TABLE.index, observed=90.25, **{"q2.5": 50.5})
LOCAL = {
    name: TABLE[name].dt.tz_convert("Etc/GMT-2").dt.tz_localize(None)
    for name in ("issue_time", "end")
}
TITLES = ["Issue Time (UTC+2)", "End (UTC+2)", "Site", "Forecast (W/m²)", " OBSERVED", "Q2.5"]
TEXTS = {
    "semicolons": TABLE.to_csv(index=False, sep=";", decimal=","),
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "title and footer": f"Forecasts by Acme\n\n{TABLE.to_csv(index=False)}\nMean,,,104,90.25,\n",
    "spaces": TABLE.to_csv(index=False).replace(",", " , "),
    "capitals": TABLE.assign(**LOCAL).to_csv(
        index=False, header=TITLES, date_format="%d.%m.%Y %H:%M"
    ),
}


def read(tmp_path, text):
    (tmp_path / "acme.csv").write_text(text, encoding="utf-8")
    return read_forecasts(tmp_path / "acme.csv")["acme"]


@pytest.mark.parametrize("form", TEXTS)
def test_any_layout_gives_the_same_rows(tmp_path, form):
    found = read(tmp_path, TEXTS[form])
    assert (found.sites, found.notes, found.unit) == (["NA"], [], "W/m2")
    assert found.columns["end"].tolist() == [end.timestamp() for end in ENDS]
    assert set(found.columns["lead"]) == {60}
    for name in ("forecast", "observed", "q2.5"):
        np.testing.assert_array_equal(found.columns[name], TABLE[name])


def test_a_unit_in_the_header_counts(tmp_path):
    text = TABLE[["issue_time", "end", "forecast"]].to_csv(index=False)
    found = read(tmp_path, text.replace("forecast", "forecast (W)"))
    assert (found.unit, found.columns["forecast"][0]) == ("kW", pytest.approx(0.1005))
    with pytest.raises(HeliocastError, match="is in kWh"):
        read(tmp_path, text.replace("forecast", "forecast (kWh)"))
