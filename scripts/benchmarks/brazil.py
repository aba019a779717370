"""How far a model travels: 26 Brazilian stations that neither model has seen."""

from pathlib import Path

import pandas as pd
from benchmarks.surfrad import backtest, figure, rmse, slashed

LEADS = [60, 180, 360]
ROW = ["site", "issue_time", "lead_minutes"]


def run(shared: Path) -> list[dict]:
    """An LSTM that learns from the other 71 stations, and the shipped network as it is."""
    table = shared / "data/brazil/sites.csv"
    held_out = pd.read_csv(table).query("role == 'test'")["name"].tolist()

    def rows(model: str) -> pd.DataFrame:
        forecasts = backtest(model, {"horizon": "6h", "split.test_sites": held_out}, sites=table)
        chosen = forecasts["scored"] & forecasts["lead_minutes"].isin(LEADS)
        return forecasts[chosen].reset_index(drop=True)

    lstm = rows("lstm")
    pretrained = rows("pretrained")
    if not lstm[ROW].equals(pretrained[ROW]):
        raise RuntimeError("The two models were scored on different rows.")

    errors = {
        "cliper of the nearest learned station": _by_site(lstm.assign(forecast=lstm["reference"])),
        "pretrained": _by_site(pretrained),
        "lstm": _by_site(lstm),
    }
    gain = 100 * (1 - errors["lstm"].mean() / errors["pretrained"].mean())
    wins = (errors["lstm"] < errors["pretrained"]).sum()
    return [
        figure("Rows at 1 / 3 / 6 h", slashed(lstm.groupby("lead_minutes").size(), 0)),
        *(
            figure(f"{name}: RMSE, mean of the stations", slashed(by_site.mean()))
            for name, by_site in errors.items()
        ),
        figure("lstm below pretrained, %", slashed(gain), "at least 2 at 3 and 6 h"),
        figure(f"Stations at which lstm is ahead, of {len(held_out)}", slashed(wins, 0)),
    ]


def _by_site(rows: pd.DataFrame) -> pd.DataFrame:
    """The RMSE of each site, with a column for each lead."""
    return pd.DataFrame({lead: rmse(each, "site") for lead, each in rows.groupby("lead_minutes")})
