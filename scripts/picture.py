"""Draw the README's picture: `python scripts/picture.py RUN`, from a run with quantiles."""

import sys
from pathlib import Path

import pandas as pd

from heliocast.forecast.storage import load_engine
from heliocast.report.plots.days import example_days_figure

if __name__ == "__main__":
    run = Path(sys.argv[1])
    site = load_engine(run).sites[0]
    forecasts = pd.read_parquet(run / "forecasts.parquet").query("site == @site.name")
    example_days_figure(forecasts, site).savefig(Path(__file__).parents[1] / "docs/images/days.png")
