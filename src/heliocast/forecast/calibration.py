"""Making quantiles keep their word, site by site and lead by lead."""

import logging

import numpy as np

from heliocast.features.timeline import Timeline
from heliocast.features.transforms import State

log = logging.getLogger(__name__)

FEWEST_ERRORS = 30
SEASON = np.timedelta64(30, "D")


class Calibration:
    """Shifts each quantile by that quantile of its held-out errors, in the clear-sky index.

    This is split conformal prediction. Where a model has no quantiles of its own, the errors are
    those of its forecast. Quantiles that were learned already have the right skew, and one
    season's bias must not shift them: they are only widened or narrowed.
    """

    def __init__(self, levels: tuple[float, ...], learned: bool, refitted: bool) -> None:
        self.levels, self.learned, self.refitted = np.array(levels), learned, refitted
        self.state: State = {}

    def fit(self, outputs: np.ndarray, timeline: Timeline, future: np.ndarray, sites: int) -> None:
        """Learn from held-out `outputs` for the rows `future`."""
        usable = (timeline.sunlit & np.isfinite(timeline.observed))[future]
        usable &= np.isfinite(outputs).all(axis=2)
        if usable.sum() < FEWEST_ERRORS:
            log.warning(
                "Warning: the validation period has too little daylight to calibrate the "
                "quantiles, which may be far too narrow. Give a longer history."
            )
            self.state = {}
            return
        errors = timeline.observed[future, None] - outputs[..., 1:]
        errors /= timeline.clear_sky[future, None].clip(1)
        shifts = np.tile(self._shifts(errors[usable]), (sites, future.shape[1], 1))
        site = timeline.site[future[:, 0]]
        for number, lead in np.ndindex(shifts.shape[:2]):
            own = errors[usable[:, lead] & (site == number), lead]
            if len(own) >= FEWEST_ERRORS:
                shifts[number, lead] = self._shifts(own)
        if self.refitted and np.ptp(timeline.end[future[:, 0]]) >= SEASON:
            # A refit has seen this season, so it errs less in it. And learned quantiles are too
            # narrow if anything, whatever one calm season suggests.
            shifts = np.where(shifts * (self.levels - 0.5) > 0, shifts / 2, 0)
        self.state = {"shifts": shifts}

    def apply(self, outputs: np.ndarray, timeline: Timeline, future: np.ndarray) -> np.ndarray:
        shifts = self.state["shifts"][timeline.site[future[:, 0]]]
        quantiles = outputs[..., 1:] + shifts * timeline.clear_sky[future, None]
        return np.concatenate([outputs[..., :1], quantiles], axis=2)

    def _shifts(self, errors: np.ndarray) -> np.ndarray:
        shifts = []
        for own, level in zip(errors.T, self.levels, strict=True):
            if self.learned:
                own = np.append(own, -errors[:, np.isclose(self.levels, 1 - level)])
            shifts.append(np.quantile(own, level))
        return np.array(shifts)
