"""Scales a model's inputs other than the target: `data.past`, neighbours and weather variables.

Measured columns are standardised, and forecast variables become ranks. Both are fitted on
training data alone.
"""

import re

import numpy as np

from heliocast.features.inside import INSIDE
from heliocast.features.named import Features
from heliocast.features.nearby import NEARBY
from heliocast.features.running import carry_forward
from heliocast.features.runs import Runs
from heliocast.features.timeline import Timeline, named_inputs
from heliocast.features.transforms import State

# The names of columns that hold direct and diffuse irradiance.
DIRECT = re.compile(r"(?<![a-z])(dni|bni|direct|beam|dir(?=_avg$))(?![a-z])", re.IGNORECASE)
DIFFUSE = re.compile(r"(?<![a-z])(dhi|diffuse|dif|diff(?=_avg$))(?![a-z])", re.IGNORECASE)
MIN_CLEAR_SKY = 50.0  # W/m²
MAX_DEVIATIONS = 5.0  # a broken sensor must not swamp the other inputs
MIN_NEARBY_SPREAD = 0.01  # a neighbours' feature that varies less is left out
RANKS = np.linspace(0.005, 0.995, 23)  # the levels at which a variable's quantiles are stored
RANK_SPREAD = 12**-0.5  # the standard deviation of a uniform rank


class Covariates:
    """The fitted scaling of those inputs. Until it is fitted, it gives none of them."""

    def __init__(self) -> None:
        self.state: State = {}

    def fit(self, timeline: Timeline) -> None:
        """Learn the scaling. Columns that never vary in training are left out of the inputs."""
        past = timeline.inputs.drop(columns=[*INSIDE, *NEARBY], errors="ignore")
        names = sorted(map(str, past.columns[past.std() > 0]))
        values = _past_columns(timeline, names)
        varies = np.array([len(np.unique(row[np.isfinite(row)])) > 1 for row in values], bool)
        self.state = {
            "names": np.array(names, dtype=str)[varies],
            "mean": np.array([np.nanmean(row) for row in values[varies]]),
            "spread": np.array([np.nanstd(row) for row in values[varies]]),
            "inside": np.array(len(timeline.inputs.columns.intersection(INSIDE))),
            **_fit_ranks(timeline),
        }
        # A fleet may have no site to the east of another, for example.
        nearby = timeline.inputs.filter(NEARBY)
        if len(informative := nearby.columns[nearby.std() > MIN_NEARBY_SPREAD]):
            self.state["nearby_names"] = informative.to_numpy(str)

    def weather(self, timeline: Timeline, fill_limit: int) -> np.ndarray:
        """The standardised `data.past` columns, shape (rows, columns).

        The last value fills a gap for `fill_limit` rows, and the training mean fills the rest.
        """
        names = [str(name) for name in self.state.get("names", [])]
        table = np.zeros((len(timeline), len(names)), dtype=np.float32)
        for column, values in enumerate(_past_columns(timeline, names)):
            standard = (values - self.state["mean"][column]) / self.state["spread"][column]
            limited = standard.clip(-MAX_DEVIATIONS, MAX_DEVIATIONS)
            table[:, column] = carry_forward(limited, fill_limit, 0.0)
        return table

    def inside(self, timeline: Timeline) -> np.ndarray:
        """The features of a file finer than the step, if training had one: (rows, features)."""
        names = INSIDE if self.state.get("inside") else []
        return np.nan_to_num(timeline.inputs.reindex(columns=names).to_numpy(np.float32))

    def nearby(self, timeline: Timeline) -> Features:
        """The neighbours' features, which are zero where none has reported: (rows, features)."""
        names = [str(name) for name in self.state.get("nearby_names", [])]
        values = np.nan_to_num(timeline.inputs.reindex(columns=names).to_numpy(np.float32))
        return Features(tuple(name.removeprefix("nearby:") for name in names), values)

    def nwp(self, runs: Runs, site_numbers: np.ndarray) -> Features:
        """The variables of each entry of the weather runs, as ranks in the site's training values.

        Ranks tame skewed variables such as rain, and values from seasons that training lacked.
        """
        names = [str(name) for name in self.state.get("nwp_names", [])]
        values = runs.variables.reindex(columns=names).to_numpy(float)
        table = np.zeros(values.shape, dtype=np.float32)
        learned_as = site_numbers[runs.site]
        for site, by_variable in enumerate(self.state.get("nwp_quantiles", [])):
            here = np.flatnonzero(learned_as == site)
            for column, quantiles in enumerate(by_variable):
                # Equal quantiles, such as those of no rain, share the mean of their ranks.
                knots, knot_of_rank = np.unique(quantiles, return_inverse=True)
                ranks = np.bincount(knot_of_rank, RANKS) / np.bincount(knot_of_rank)
                table[here, column] = np.interp(values[here, column], knots, ranks - 0.5)
        return Features(tuple(names), np.nan_to_num(table / RANK_SPREAD))


def _fit_ranks(timeline: Timeline) -> State:
    """Each site's quantiles of each weather variable, as last forecast for measured daylight."""
    runs = timeline.runs
    rows = np.flatnonzero(timeline.sunlit & np.isfinite(timeline.observed))
    entries = runs.as_of(timeline.start[rows], timeline.slot[rows])
    entries = entries[entries >= 0]
    table = runs.variables.iloc[entries].sort_index(axis=1).astype(float)
    table = table.loc[:, table.min() < table.max()]
    if table.empty:
        return {}
    site = runs.site[entries]
    quantiles = [table[site == n].quantile(RANKS).T for n in range(timeline.site.max() + 1)]
    return {"nwp_names": table.columns.to_numpy(str), "nwp_quantiles": np.nan_to_num(quantiles)}


def _past_columns(timeline: Timeline, names: list[str]) -> np.ndarray:
    """Shape (columns, rows). Direct and diffuse irradiance become shares of their clear sky."""
    if not names:
        return np.zeros((0, len(timeline)))
    table = named_inputs(timeline.inputs, names).to_numpy().T.copy()
    clear_ghi = timeline.clear_ghi if timeline.is_power else timeline.clear_sky
    for values, name in zip(table, names, strict=True):
        is_category = "=" in name
        if not is_category and (DIRECT.search(name) or DIFFUSE.search(name)):
            clear = timeline.clear_dni if DIRECT.search(name) else clear_ghi
            values /= np.where(timeline.sunlit, np.maximum(clear, MIN_CLEAR_SKY), np.nan)
    return table
