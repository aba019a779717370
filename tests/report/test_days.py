import numpy as np
import pytest

from heliocast.core.sun import Site
from heliocast.report.plots.days import example_days_figure

SITE = Site("roof", 0, 0, 0, "UTC")


def curves(figure):
    return {line.get_label(): line for line in figure.axes[0].lines}


def test_a_part_of_a_plant_s_table_gives_the_days_of_the_same_irradiance(make_table, as_power):
    table = make_table()
    part = table[table["lead_minutes"].isin([60, 180]) & (table["end"].dt.day % 2 == 0)]
    irradiance, power = (example_days_figure(each, SITE) for each in (part, as_power(part, 0.6)))
    assert [figure.axes[0].get_ylabel() for figure in (irradiance, power)] == [
        "GHI (W/m²)",
        "Power (kW)",
    ]
    assert [axes.get_title() for axes in power.axes] == [a.get_title() for a in irradiance.axes]
    assert list(curves(power))[2:] == ["1 h ahead", "3 h ahead"]


@pytest.mark.parametrize(("days", "count"), [(1, 1), (2, 2)])
def test_forecasts_issued_once_a_day_are_whole_curves(make_table, issued_daily, days, count):
    table = issued_daily(make_table(leads=1), hour=0, days=days)
    _, measured, *forecasts = curves(example_days_figure(table, SITE)).values()
    assert len(forecasts) == count
    for line in forecasts:
        np.testing.assert_array_equal(line.get_xdata(), measured.get_xdata())
        assert len(line.get_xdata()) > 8
