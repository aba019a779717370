"""Values that build up along a weather run, as weather models store their radiation.

ECMWF stores sums since the run began. ICON stores means since the run began, and GFS means since
the last multiple of six hours. `Accumulation` says which of these a table holds, and gives back
what each interval adds.

Its methods take `rows` with the columns `issue_time`, `start` and `time` (the interval's end), all
in microseconds since 1970, and `series`, a number that the rows of one weather run share.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.clock import format_duration, parse_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source

ACCUMULATED = "accumulated"  # the label of sums
RUNNING_MEAN = "running_mean"
CUMULATIVE_LABELS = (ACCUMULATED, RUNNING_MEAN)
SUM_ROUNDING = 0.002  # of a sum: packed values can fall by this much from one step to the next
MEAN_ROUNDING = 1.0  # W/m², to which a running mean may have been rounded


@dataclass(frozen=True)
class Accumulation:
    """How values build up.

    Attributes:
        label: `ACCUMULATED` or `RUNNING_MEAN`.
        reset: They start again at each multiple of this after the issue time, or else never.
    """

    label: str
    reset: pd.Timedelta | None = None

    @classmethod
    def from_keys(cls, source: Source) -> "Accumulation | None":
        """What `data.nwp_label` and `data.nwp_reset` say. A reset alone means GFS's convention."""
        reset = None
        label = source.nwp_label
        if source.nwp_reset:  # zero means never, which overrules a saved model's setting
            reset = parse_duration(source.nwp_reset, "data.nwp_reset", zero=True) or None
        if reset is not None:
            label = label or RUNNING_MEAN
        if label in CUMULATIVE_LABELS:
            return cls(label, reset)
        if reset is not None:
            raise HeliocastError(
                f"data.nwp_reset is for values that build up, and data.nwp_label={label} says that "
                f"these do not. Give data.nwp_label={RUNNING_MEAN} or {ACCUMULATED}, "
                "or data.nwp_reset=0min."
            )
        return None

    @property
    def needs_issue_time(self) -> bool:
        return self.label == RUNNING_MEAN or self.reset is not None

    @property
    def meaning(self) -> str:
        what = "a sum" if self.label == ACCUMULATED else "a mean"
        if self.reset is None:
            return f"{what} since the run began"
        return f"{what} that starts again every {format_duration(self.reset)}"

    @property
    def advice(self) -> str:
        """For an error message: the keys that select this convention."""
        advice = f"Give data.nwp_label={self.label}"
        if self.reset is None:
            advice += " and no data.nwp_reset (or 0min)"
        else:
            advice += f" data.nwp_reset={format_duration(self.reset)}"
        if self.label == ACCUMULATED:
            advice += ", and its unit, as data.nwp_unit=J/m2"
        return f"{advice}."

    def began(self, rows: pd.DataFrame) -> np.ndarray:
        """The time from which each row's value has built up."""
        issued = rows["issue_time"].to_numpy()
        if self.reset is None:
            return issued
        period = self.reset // pd.Timedelta(microseconds=1)
        # A value at the very time of a reset closes the period before it.
        periods_before = (rows["time"].to_numpy() - issued - 1) // period
        return issued + periods_before * period

    def continues(self, rows: pd.DataFrame) -> np.ndarray:
        """Whether each row builds on the one before it. `rows` are in order of series and time."""
        continues = np.diff(rows["series"].to_numpy()) == 0
        if self.reset is not None:
            continues &= np.diff(self.began(rows)) == 0
        return np.r_[False, continues]

    def seconds(self, rows: pd.DataFrame) -> np.ndarray:
        """For how long each row's value has built up."""
        return (rows["time"].to_numpy() - self.began(rows)) / 1e6

    def increases(self, sums: np.ndarray, rows: pd.DataFrame, rounding: np.ndarray) -> np.ndarray:
        """What each row's interval adds to the `sums`, in their unit.

        It is NaN where the sum before it is not among the rows, or where a sum falls by more than
        rounding explains.

        Args:
            sums: One for each row. A running mean times its `seconds` is such a sum.
            rounding: How far each sum may have been rounded, in the same unit.
        """
        from_zero = np.where(rows["start"].to_numpy() == self.began(rows), 0, np.nan)
        previous = np.where(self.continues(rows), np.roll(sums, 1), from_zero)
        increases = sums - previous
        return np.where(increases >= -rounding - SUM_ROUNDING * previous, increases.clip(0), np.nan)
