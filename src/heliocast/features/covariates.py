"""The `data.past` columns, as standardised inputs."""

import re

import numpy as np

from heliocast.features.running import carry_forward
from heliocast.features.timeline import Timeline, past_columns
from heliocast.features.transforms import State

DIRECT = re.compile(r"(?<![a-z])(dni|bni|direct|beam|dir(?=_avg$))(?![a-z])", re.IGNORECASE)
DIFFUSE = re.compile(r"(?<![a-z])(dhi|diffuse|dif|diff(?=_avg$))(?![a-z])", re.IGNORECASE)
FAINTEST_CLEAR_SKY = 50.0  # W/m²
WILDEST = 5.0  # standard deviations; a broken sensor must not swamp the other inputs


class Covariates:
    def __init__(self) -> None:
        self.state: State = {}

    def fit(self, timeline: Timeline) -> None:
        """Keep the columns that vary in training: a later category must not shape the model."""
        names = sorted(map(str, timeline.past.columns[timeline.past.std() > 0]))
        values = _normalised(timeline, names)
        varies = np.array([len(np.unique(row[np.isfinite(row)])) > 1 for row in values], bool)
        self.state = {
            "names": np.array(names, dtype=str)[varies],
            "mean": np.array([np.nanmean(row) for row in values[varies]]),
            "spread": np.array([np.nanstd(row) for row in values[varies]]),
            "inside": np.array(timeline.inside.shape[1]),
        }

    def weather(self, timeline: Timeline, fill_limit: int) -> np.ndarray:
        """Rows by columns, with gaps carried forward and then at the training mean."""
        names = [str(name) for name in self.state.get("names", [])]
        table = np.zeros((len(timeline), len(names)), dtype=np.float32)
        for column, values in enumerate(_normalised(timeline, names)):
            standard = (values - self.state["mean"][column]) / self.state["spread"][column]
            table[:, column] = carry_forward(standard.clip(-WILDEST, WILDEST), fill_limit, 0.0)
        return table

    def inside(self, timeline: Timeline) -> np.ndarray:
        """The finer file's features, as many as there were in training."""
        width = int(self.state.get("inside", 0))
        if timeline.inside.shape[1] == width:
            return timeline.inside
        return np.zeros((len(timeline), width), dtype=np.float32)


def _normalised(timeline: Timeline, names: list[str]) -> np.ndarray:
    """Columns by rows, with direct and diffuse irradiance as shares of their clear sky."""
    if not names:
        return np.zeros((0, len(timeline)))
    table = past_columns(timeline.past, names).to_numpy().T.copy()
    for values, name in zip(table, names, strict=True):
        if "=" not in name and (DIRECT.search(name) or DIFFUSE.search(name)):
            clear = timeline.clear_dni if DIRECT.search(name) else timeline.clear_sky
            values /= np.where(timeline.sunlit, np.maximum(clear, FAINTEST_CLEAR_SKY), np.nan)
    return table
