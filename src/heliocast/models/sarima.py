"""`model=sarima`: ARIMA with further terms at lags of whole days (Hans and Klages).

docs/studies.md has the paper's title and protocol.
"""

from dataclasses import dataclass

from heliocast.models.arima import Arima, Order
from heliocast.models.examples import daily_season


@dataclass(kw_only=True, eq=False)
class Sarima(Arima):
    """Seasonal ARIMA whose season is one day. Only its orders differ from `Arima`."""

    seasonal_p: int
    seasonal_d: int
    seasonal_q: int

    @property
    def order(self) -> Order:
        seasonal = self.seasonal_p, self.seasonal_d, self.seasonal_q
        steps_per_day = daily_season(self.task, instead="arima")
        return Order(self.p, self.d, self.q, *seasonal, steps_per_day)
