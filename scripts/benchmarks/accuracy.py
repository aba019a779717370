"""RMSE on SURFRAD at 15 min / 1 h / 3 h of the one-station models, and skill on lyngby."""

from pathlib import Path

from benchmarks.surfrad import LEADS, backtest, by_station, figure, rmse, scored, slashed

import heliocast

PUBLISHED_CLIPER = (73.0, 59.2, 73.5, 81.3, 87.3, 71.2, 92.6)
TARGETS = {"lstm": "at most 74.6 / 108.0 / 136.0", "cnn": "below CLIPER", "mlp": "below CLIPER"}


def lyngby_skill(shared: Path, model: str) -> str:
    keys = {"sites": shared / "data/sites.csv", "site": "lyngby", "step": "15min"}
    scores = heliocast.score(backtest(model, {"split.test_start": "2017-01-01"}, **keys))
    pooled = scores[scores["site"] == "all"].set_index("lead_minutes")
    return slashed(100 * pooled.loc[list(LEADS), "skill"])


def run(shared: Path) -> list[dict]:
    cliper = scored(shared, "cliper")
    figures = [
        figure("cliper by station", slashed(by_station(cliper), 2), slashed(PUBLISHED_CLIPER)),
        figure("cliper", slashed(rmse(cliper))),
    ]
    for model, target in TARGETS.items():
        rows = scored(shared, model)
        figures.append(figure(model, slashed(rmse(rows), 2), target))
        figures.append(figure(f"{model} by station", slashed(by_station(rows))))
    return [
        *figures,
        figure("lyngby, lstm: skill (%)", lyngby_skill(shared, "lstm"), "at least 12 at 15 min"),
        figure("lyngby, pretrained: skill (%)", lyngby_skill(shared, "pretrained"), "4 / 4 / 0"),
    ]
