"""Training runs on small files, as tests need them."""

import pandas as pd
from composing import shared_composer
from synthetic import MUNICH, site_keys

from heliocast.training.hydra.compose import CONFIG_DIR
from heliocast.training.hydra.overrides import literal
from heliocast.training.run import run_job

ALL_MODELS = sorted(path.stem for path in (CONFIG_DIR / "model").glob("*.yaml"))
# The others need more than measurements: weather forecasts, a user's module, and a download.
MODELS = [name for name in ALL_MODELS if name not in ("nwp", "network", "chronos")]
QUICK = {"figures": False, "trainer.enable_progress_bar": False, "trainer.max_epochs": 2}


def train(folder, frame, model="cliper", site=MUNICH, **keys):
    """Train on `frame`, saved as a file. Dots in keys are written as double underscores."""
    folder.mkdir(parents=True, exist_ok=True)
    frame.to_csv(folder / "site.csv", index=False)
    data = {f"data.{key}": value for key, value in site_keys(site).items()}
    typed = {key.replace("__", "."): value for key, value in keys.items()}
    settings = QUICK | data | {"data.path": str(folder / "site.csv")} | typed
    groups = [f"model={model}"]
    if "experiment" in settings:
        groups.append(f"experiment={settings.pop('experiment')}")
    words = [
        f"{'++' * key.startswith('trainer.')}{key}={literal(value)}"
        for key, value in settings.items()
    ]
    run_job(shared_composer(None).job([*groups, *words]), folder)
    return pd.read_parquet(folder / "forecasts.parquet")


def pooled(folder, split="test"):
    """A run's scores over all its sites, by lead."""
    metrics = pd.read_csv(folder / "metrics.csv", dtype={"lead_minutes": str})
    rows = metrics[(metrics["split"] == split) & (metrics["site"] == "all")]
    return rows.set_index("lead_minutes")
