"""Conformalised quantile regression (Romano, Patterson and Candès, 2019), in groups."""

from dataclasses import dataclass

import numpy as np

from heliocast.features.transforms import State

MIN_ERRORS = 30
MIN_SPREAD = 0.02  # of the clear sky
POOLING = 300  # a group with this many errors trusts them as much as those of all groups


@dataclass(frozen=True)
class HeldOut:
    """Forecasts of what the fit had not seen, one a row.

    Attributes:
        outputs: Shape (rows, 1 + quantiles): the forecast, then its quantiles.
        group: The lead's number, or for totals the days ahead.
        end: When the last of `observed` was measured.
    """

    outputs: np.ndarray
    observed: np.ndarray
    clear_sky: np.ndarray
    site: np.ndarray
    group: np.ndarray
    end: np.ndarray


class Conformal:
    """Shifts each quantile by that quantile of its held-out errors, for each site and group.

    Errors count in units of the forecast's own spread (Sesia and Candès, 2020), so a sure forecast
    stays sharp. Without quantiles of its own, a method's errors count in units of the clear sky.

    Args:
        symmetric: Only widen or narrow, for quantiles that have learned their skew already.
        min_clear_sky: A lower clear sky counts as this, unless it is zero.
    """

    def __init__(
        self, levels: tuple[float, ...], symmetric: bool, min_clear_sky: float = 0
    ) -> None:
        self.levels, self.symmetric = np.array(levels), symmetric
        self.min_clear_sky = min_clear_sky
        self.state: State = {}

    def fit(self, held_out: HeldOut, until: np.datetime64, sites: int, groups: int) -> None:
        """Learn from what was measured by `until`. With too little, `state` is left empty."""
        rows = np.flatnonzero(held_out.end <= until)
        self.state = {}
        if len(rows) < MIN_ERRORS:
            return
        outputs, site, group = held_out.outputs[rows], held_out.site[rows], held_out.group[rows]
        self.state["by_spread"] = np.array(True)
        errors = held_out.observed[rows, None] - outputs[:, 1:]
        errors /= self._unit(outputs, held_out.clear_sky[rows]).clip(1e-6)
        everywhere = self._shifts(errors)
        shifts = np.empty((sites, groups, len(self.levels)))
        for number in range(sites):
            here = site == number
            at_site = self._refined(everywhere, errors[here])
            own, own_group = errors[here], group[here]
            shifts[number] = [self._refined(at_site, own[own_group == n]) for n in range(groups)]
        self.state["shifts"] = shifts

    def apply(
        self, outputs: np.ndarray, clear_sky: np.ndarray, site: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """`outputs` has the shape (..., 1 + quantiles), and the others broadcast to (...)."""
        if not self.state:
            return outputs
        shifts = self.state["shifts"][site, group] * self._unit(outputs, clear_sky)
        return np.concatenate([outputs[..., :1], outputs[..., 1:] + shifts], axis=-1)

    def _unit(self, outputs: np.ndarray, clear_sky: np.ndarray) -> np.ndarray:
        if not self.state.get("by_spread"):  # as in models of format 1
            return clear_sky[..., None]
        clear_sky = np.where(clear_sky > 0, np.maximum(clear_sky, self.min_clear_sky), 0)
        return outputs[..., 1:].std(axis=-1, keepdims=True) + MIN_SPREAD * clear_sky[..., None]

    def _refined(self, pooled: np.ndarray, errors: np.ndarray) -> np.ndarray:
        if len(errors) < MIN_ERRORS:
            return pooled
        # Learned quantiles follow the lead already, so what is left of a difference is often noise.
        trust = len(errors) / (len(errors) + POOLING) if self.symmetric else 1
        return trust * self._shifts(errors) + (1 - trust) * pooled

    def _shifts(self, errors: np.ndarray) -> np.ndarray:
        if self.symmetric:
            pairs = np.isclose(self.levels[:, None], 1 - self.levels)
            mirrored = np.where(pairs.any(axis=1), -errors[:, pairs.argmax(axis=1)], errors)
            errors = np.vstack([errors, mirrored])
        # Among n errors and the next one, that has the rank level * (n + 1).
        ordered, columns = np.sort(errors, axis=0), np.arange(len(self.levels))
        place = (self.levels * (len(errors) + 1) - 1).clip(0, len(errors) - 1)
        below, above = (ordered[each(place).astype(int), columns] for each in (np.floor, np.ceil))
        return below + place % 1 * (above - below)
