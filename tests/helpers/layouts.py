"""The shapes that a run can have, beside the plain one: each as its files and its settings."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from synthetic import MUNICH, site_keys, weather
from weather_runs import forecast_runs

import heliocast
from heliocast.core.sun import Site, sun_table

LYON = Site("lyon", 45.7, 4.8, 170.0, "Europe/Paris")
KOLKATA = Site("kolkata", 22.6, 88.4, 10.0, "Asia/Kolkata")
QUIET = {"figures": False, "trainer.enable_progress_bar": False, "trainer.max_epochs": 2}


@dataclass(frozen=True)
class Layout:
    sites: tuple[Site, ...] = (MUNICH,)
    step: str = "1h"
    days: int = 20
    settings: dict = field(default_factory=dict)

    @property
    def column(self):
        return self.settings.get("data.power", "ghi")

    def weather_runs(self, folder):
        """The key that names them, if the layout has any."""
        return {"nwp": folder / "nwp.csv"} if "data.nwp_delay" in self.settings else {}

    def frames(self):
        return {site.name: self._frame(site, seed) for seed, site in enumerate(self.sites)}

    def _frame(self, site, seed):
        frame = weather(site, days=self.days, step=self.step, seed=seed)
        if "data.past" in self.settings:
            frame["sky"] = np.where(frame["ghi"].shift(fill_value=0) > 250, "fine", "dull")
        if "data.clear_sky" in self.settings:
            edges = pd.date_range(end=frame["time"].max(), periods=len(frame) + 1, freq=self.step)
            haze = 1 + 0.05 * np.sin(np.arange(len(frame)) / 30)
            frame["clear"] = (haze * sun_table(site, edges)["clear_sky"]).round(1)
        return frame.rename(columns={"ghi": self.column})

    def write(self, folder, frames=None):
        """A file for each site, and the site table."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, frame in (frames or self.frames()).items():
            frame.to_csv(folder / f"{name}.csv", index=False)
        rows = [{"name": s.name, "path": f"{s.name}.csv", **site_keys(s)} for s in self.sites]
        pd.DataFrame(rows).to_csv(folder / "sites.csv", index=False)
        for path in self.weather_runs(folder).values():
            runs = forecast_runs(days=self.days, every="24h", hours=48)
            runs.assign(temp_air=(10 + runs["ghi"] / 50).round()).to_csv(path, index=False)
        return folder / "sites.csv"

    def train(self, folder, model, frames=None, settings=()):
        table, settings = self.write(folder, frames), QUIET | self.settings | dict(settings)
        keys = {"sites": table, **self.weather_runs(folder)}
        return heliocast.train(model=model, settings=settings, folder=folder / "run", **keys)


LAYOUTS = {
    "pooled": Layout((MUNICH, LYON)),
    "daily": Layout(step="3h", days=70, settings={"data.step": "1d", "horizon": "2d"}),
    "per_lead": Layout(settings={"model.strategy": "per_lead"}),
    "categorical": Layout(settings={"data.past": ["sky"]}),
    "clear_sky": Layout(settings={"data.clear_sky": "clear"}),
    "issue_at": Layout(days=30, settings={"issue_at": "10:00", "horizon": "24h"}),
    "finer": Layout(step="20min", settings={"data.step": "1h"}),
    "half_hour_zone": Layout((KOLKATA,), settings={"hours": ["07:00", "17:00"]}),
    "plant": Layout(settings={"data.power": "power", "data.unit": "kW", "data.delay": "1h"}),
    "weather_runs": Layout(
        days=30, settings={"data.nwp_delay": "5h", "issue_at": "10:00", "horizon": "tomorrow"}
    ),
    "plant_with_runs": Layout(
        settings={"data.power": "power", "data.unit": "kW", "data.nwp_delay": "5h"}
    ),
}
