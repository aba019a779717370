"""`model=pretrained` beyond two days, where its trust in the weather forecast fades."""

import numpy as np
import pandas as pd
import pytest
from synthetic import site_keys, weather

import heliocast

AT = pd.Timestamp("2023-05-20 00:00Z")
DAY = pd.Timedelta("1D")
SKY = weather(start="2023-04-01", days=60)
CLEAR = SKY.groupby(SKY["time"].dt.hour)["ghi"].transform("max")


def runs(days, far_is_right, last_share=0.2):
    """Daily runs of eight days. The last has this share of a clear sky, and the others are right
    for two days, and from then on either right or unrelated."""
    parts = []
    for number, issued in enumerate(pd.date_range(end=AT, periods=days)):
        rows = SKY[SKY["time"].between(issued, issued + 8 * DAY, inclusive="right")]
        ghi = rows["ghi"]
        if issued == AT:
            ghi = last_share * CLEAR[rows.index]
        elif not far_is_right:
            shares = np.random.default_rng(number).uniform(0.1, 1, 8).repeat(24)
            ghi = ghi.where(rows["time"] <= issued + 2 * DAY, shares * CLEAR[rows.index])
        parts.append(pd.DataFrame({"issue_time": issued, "time": rows["time"], "ghi": ghi}))
    return pd.concat(parts, ignore_index=True)


def forecast(nwp, horizon="7d", data=SKY[["time", "ghi"]]):
    keys = site_keys() | {"nwp_delay": "0min", "nwp_label": "end"}
    return heliocast.pretrained(horizon, [0.1, 0.9]).forecast(data, at=AT, nwp=nwp, **keys)


def by_day(table, column="forecast"):
    return table[column].to_numpy().reshape(-1, 24).sum(axis=1)


def response(days, far_is_right):
    """By how much each day follows the last run, as a share of how much the second day does."""
    dull, bright = (by_day(forecast(runs(days, far_is_right, share))) for share in (0.2, 0.8))
    return (bright - dull) / (bright - dull)[1]


def test_the_first_two_days_are_nearly_those_of_the_default_horizon():
    """The usual sky at a time of day is taken from days that are a whole horizon old."""
    nwp = runs(30, far_is_right=False)
    week, two_days = forecast(nwp), forecast(nwp, None)
    columns = ["forecast", "q10", "q90"]
    assert week[columns][:48].to_numpy() == pytest.approx(two_days[columns].to_numpy(), abs=5)
    assert len(week.attrs["totals"]) == 7 and not week["fallback"].any()


def test_trust_fades_with_the_lead_and_is_learned_from_the_runs():
    assumed = response(1, far_is_right=True)
    assert (np.diff(assumed[1:]) < 0).all() and 0.2 < assumed[6] < 0.45
    assert response(40, far_is_right=True)[5] > assumed[5] + 0.2
    assert response(40, far_is_right=False)[5] < assumed[5] - 0.1


@pytest.mark.parametrize("data", [SKY[["time", "ghi"]], None], ids=["sensor", "no sensor"])
def test_the_range_widens_with_the_lead(data):
    table = forecast(runs(1, far_is_right=True), data=data)
    totals = pd.DataFrame(table.attrs["totals"]).set_index("days_ahead")
    width = totals["q90"] - totals["q10"]
    assert width[6] > 1.2 * width[1]
    assert totals["forecast"][1] < totals["forecast"][6] < 0.8 * by_day(table, "clear_sky")[6] / 1e3


def test_a_later_run_changes_nothing():
    nwp = runs(30, far_is_right=False)
    later = nwp[nwp["issue_time"] == AT].assign(issue_time=AT + DAY / 24, ghi=0.0)
    pd.testing.assert_frame_equal(forecast(pd.concat([nwp, later])), forecast(nwp))
