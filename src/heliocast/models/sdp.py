"""`model=sdp`: a smooth daily profile, fitted to the last weeks (Kamarianakis et al.).

The forecast for a time of day is the profile's value then. A slot is one of a day's intervals
within `hours`, and a profile has a value for each slot.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Literal

import numpy as np

from heliocast.core.clock import DAY, MINUTE
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, Positive
from heliocast.features.batch import Batch
from heliocast.features.task import MINUTES_PER_DAY
from heliocast.models.base import Model
from heliocast.models.examples import daily_season

ITERATIONS = 80  # fixed, so that a profile does not depend on the others in its batch
CELLS_AT_ONCE = 100_000
MAX_TERMS = 300
MAX_DAYS = 366
HUBER_LIMIT = 1.345  # in standard deviations: 95 % efficiency where errors are normal
NORMAL_MAD = 0.6745  # the median absolute value of a standard normal variable
RIDGE = 1e-6  # the relative weight of a slot with no measurement, which keeps a fit determined


@dataclass(kw_only=True, eq=False)
class Sdp(Model):
    """A regression of the last `days` on the time of day, made afresh as the days go by.

    Attributes:
        basis: The profile's form: a cubic spline with `knots`, a Fourier series with `harmonics`,
            or a value for each slot.
        estimator: How it is fitted. `student_t` assumes errors with `degrees_of_freedom`.
    """

    days: Count
    basis: Literal["spline", "fourier", "dummy"]
    knots: int
    harmonics: int
    estimator: Literal["median", "least_squares", "weighted_least_squares", "student_t"]
    degrees_of_freedom: Positive

    learns = False
    fades = False

    def __post_init__(self) -> None:
        slots = daily_season(self.task, "moving_average")
        terms = {"spline": self.knots + 4, "fourier": 2 * self.harmonics + 1, "dummy": slots}
        if terms[self.basis] > MAX_TERMS or self.days > MAX_DAYS:
            raise HeliocastError(
                f"A profile takes up to {MAX_TERMS} terms and {MAX_DAYS} days. Lower model.days, "
                "model.knots or model.harmonics, or use model.basis=spline."
            )

    @property
    def further_history(self) -> int:
        return (self.days + 2) * self.task.steps_in(DAY)

    def predict(self, batch: Batch) -> np.ndarray:
        task = self.task
        clock = batch.timeline.clock
        rows_per_day = task.steps_in(DAY)
        slots = task.season
        step_minutes = task.step / MINUTE

        # Each profile is fitted to the days up to its `last` row.
        last = batch.last_rows
        if task.issue_at is None:  # one profile a day serves all of that day's forecasts
            last = last - (clock[last] // step_minutes).astype(int)
        last, first_issue, profile_of_issue = np.unique(
            last, return_index=True, return_inverse=True
        )
        first_slot_clock = task.hours[0] if task.hours else step_minutes
        last_slot = ((clock[last] - first_slot_clock) % MINUTES_PER_DAY // step_minutes).astype(int)

        # Each slot's latest row. Earlier ones lie whole days of rows before it, so that a change
        # of the clocks does not blur the profile.
        latest = last[:, None] - (last_slot[:, None] - np.arange(slots)) % rows_per_day
        ages = rows_per_day * np.arange(self.days)[:, None]
        blocks = min(ceil(latest.size * self.days / CELLS_AT_ONCE), len(last))
        profiles = []
        for block in np.array_split(np.arange(len(last)), blocks):
            values = batch[first_issue[block]].measured_at(latest[block, None] - ages)
            profiles.append(self.profiles(values))

        # A lead outside the slots takes the nearer of the last slot and the first.
        first_slot_row = (last - last_slot)[profile_of_issue, None]
        slot = (batch.future_rows - first_slot_row) % rows_per_day
        slot = np.where(slot < (slots + rows_per_day) / 2, slot.clip(max=slots - 1), 0)
        forecast = np.concatenate(profiles)[profile_of_issue[:, None], slot]
        return forecast - np.expand_dims(batch.origin, -1)

    def profiles(self, values: np.ndarray) -> np.ndarray:
        """Fit values of shape (profiles, days, slots). Gives (profiles, slots, 1 + quantiles)."""
        fits = Fits(self.functions, values)
        centre = {
            "median": lambda: fits.quantile(0.5),
            "least_squares": lambda: fits.mean,
            "weighted_least_squares": fits.huber,
            "student_t": lambda: fits.student(self.degrees_of_freedom),
        }[self.estimator]()
        outputs = np.stack([centre, *map(fits.quantile, self.task.quantiles)], axis=2)
        return np.where(fits.known.any(axis=1)[..., None], outputs, np.nan)

    @cached_property
    def functions(self) -> np.ndarray:
        """The basis, shape (slots, terms). It is made orthonormal, which drops redundant terms."""
        slots = self.task.season
        if self.basis == "dummy":
            return np.eye(slots)
        if self.basis == "fourier":
            angles = 2 * np.pi / slots * np.outer(np.arange(slots), np.arange(self.harmonics + 1))
            table = np.hstack([np.cos(angles), np.sin(angles)])
        else:
            from scipy.interpolate import BSpline

            knots = np.pad(np.linspace(0, 1, self.knots + 2), 3, mode="edge")
            table = BSpline.design_matrix(np.linspace(0, 1, slots), knots, 3).toarray()
        vectors, sizes, _ = np.linalg.svd(table, full_matrices=False)
        return vectors[:, sizes > 1e-9 * sizes[0]]


class Fits:
    """Fits many profiles at once, by iteratively reweighted least squares.

    Each estimator gives the shape (profiles, slots), and `mean` is the plain least-squares fit.

    Args:
        functions: The basis, shape (slots, terms).
        values: Shape (profiles, days, slots), with NaN where nothing was measured.
    """

    def __init__(self, functions: np.ndarray, values: np.ndarray) -> None:
        self.functions = functions
        self.known = np.isfinite(values)
        self.values = np.nan_to_num(values)
        # Far below the size of the values. It keeps the weight of an exact fit finite.
        self.tiny = 1e-5 * np.abs(self.values).max(axis=(1, 2), keepdims=True).clip(1e-6)
        self.mean = self._solve(self.known.astype(float), 0.0)

    def quantile(self, level: float) -> np.ndarray:
        """Quantile regression, by Hunter and Lange's majorisation of the pinball loss."""
        tilt = (2 * level - 1) * self.known.sum(axis=1)
        return self._iterate(lambda errors: self.known / (np.abs(errors) + self.tiny), tilt)

    def huber(self) -> np.ndarray:
        """Least squares with Huber's weights, and a scale from the median error, as R's `rlm`."""
        count = self.known.sum(axis=(1, 2))[:, None]
        middle = np.hstack([(count - 1) // 2, count // 2]).clip(0)

        def reweigh(errors: np.ndarray) -> np.ndarray:
            sizes = np.abs(errors)
            ordered = np.sort(np.where(self.known, sizes, sizes.max()).reshape(len(sizes), -1))
            scale = np.take_along_axis(ordered, middle, axis=1).mean(axis=1) / NORMAL_MAD
            limit = np.maximum(HUBER_LIMIT * scale[:, None, None], self.tiny)
            return self.known * limit / np.maximum(sizes, limit)

        return self._iterate(reweigh, 0.0)

    def student(self, freedom: float) -> np.ndarray:
        """Maximum likelihood under Student's t errors of one scale, by expectation-maximisation."""
        weights = self.known.astype(float)
        count = weights.sum(axis=(1, 2), keepdims=True).clip(1)

        def reweigh(errors: np.ndarray) -> np.ndarray:
            variance = (weights * errors**2).sum(axis=(1, 2), keepdims=True) / count + self.tiny**2
            weights[:] = self.known * (freedom + 1) / (freedom + errors**2 / variance)
            return weights

        return self._iterate(reweigh, 0.0)

    def _iterate(
        self, weigh: Callable[[np.ndarray], np.ndarray], tilt: np.ndarray | float
    ) -> np.ndarray:
        profile = self.mean
        for _ in range(ITERATIONS):
            profile = self._solve(weigh(self.values - profile[:, None]), tilt)
        return profile

    def _solve(self, weights: np.ndarray, tilt: np.ndarray | float) -> np.ndarray:
        """One weighted least-squares fit. `tilt` pushes each slot up or down, toward a quantile."""
        functions = self.functions
        total = weights.sum(axis=1)
        ridge = RIDGE * np.where(total > 0, total, 1).min(axis=1, keepdims=True)
        ridge = np.maximum(ridge, 1e-12 * total.max(axis=1, keepdims=True))  # above rounding
        slot_weights = np.where(total == 0, ridge, total)
        gram = functions.T * slot_weights[:, None] @ functions
        moments = ((weights * self.values).sum(axis=1) + tilt) @ functions
        return np.linalg.solve(gram, moments[..., None])[..., 0] @ functions.T
