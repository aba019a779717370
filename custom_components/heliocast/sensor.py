"""A sensor for each figure of the summary. Its range is in the attributes `low` and `high`."""

from datetime import datetime
from typing import Any

from homeassistant.components.sensor import SensorDeviceClass, SensorEntity, SensorEntityDescription
from homeassistant.const import UnitOfEnergy, UnitOfPower
from homeassistant.core import HomeAssistant
from homeassistant.helpers.entity_platform import AddEntitiesCallback

from .coordinator import HeliocastEntity, HeliocastEntry

LATER_DAYS = range(3, 8)  # today is day 1


def _energy(key: str, **more: Any) -> SensorEntityDescription:
    """A sensor of kWh. It has no state_class, so that a forecast cannot be mistaken for a meter."""
    return SensorEntityDescription(
        key=key,
        device_class=SensorDeviceClass.ENERGY,
        native_unit_of_measurement=UnitOfEnergy.KILO_WATT_HOUR,
        suggested_display_precision=1,
        **more,
    )


# The keys are those of the summary.
FIGURES = (
    *map(_energy, ["today_kwh", "remaining_kwh", "tomorrow_kwh", "next_hour_kwh"]),
    SensorEntityDescription(
        key="power_now_w",
        device_class=SensorDeviceClass.POWER,
        native_unit_of_measurement=UnitOfPower.WATT,
        suggested_display_precision=0,
    ),
)
PEAK_TIME = SensorEntityDescription(key="peak_time", device_class=SensorDeviceClass.TIMESTAMP)


async def async_setup_entry(
    hass: HomeAssistant, entry: HeliocastEntry, async_add_entities: AddEntitiesCallback
) -> None:
    figures = [FigureSensor(entry, description) for description in FIGURES]
    days = [DaySensor(entry, day) for day in LATER_DAYS]
    async_add_entities([*figures, *days, PeakTimeSensor(entry, PEAK_TIME)])


class ForecastSensor(HeliocastEntity, SensorEntity):
    """It is unavailable while the forecast is stale, and unknown beyond the model's horizon."""

    @property
    def available(self) -> bool:
        return self.coordinator.is_fresh


class FigureSensor(ForecastSensor):
    @property
    def native_value(self) -> float | None:
        return self.coordinator.data[self.entity_description.key]

    @property
    def extra_state_attributes(self) -> dict[str, Any]:
        return _low_and_high(self.coordinator.data["ranges"][self.entity_description.key])


class DaySensor(ForecastSensor):
    """The energy of a day after tomorrow."""

    def __init__(self, entry: HeliocastEntry, day: int) -> None:
        super().__init__(entry, _energy(f"day_{day}_kwh", translation_key="day_kwh"))
        self._attr_translation_placeholders = {"day": str(day)}
        self._days_ahead = day - 1

    @property
    def _day(self) -> dict[str, Any]:
        days = self.coordinator.data["days"]
        return next((day for day in days if day["days_ahead"] == self._days_ahead), {})

    @property
    def native_value(self) -> float | None:
        return self._day.get("kwh")

    @property
    def extra_state_attributes(self) -> dict[str, Any]:
        return {"date": self._day.get("day"), **_low_and_high(self._day.get("range"))}


class PeakTimeSensor(ForecastSensor):
    @property
    def native_value(self) -> datetime | None:
        time = self.coordinator.data["peak_time"]
        return datetime.fromisoformat(time) if time else None


def _low_and_high(ends: list[float] | None) -> dict[str, float | None]:
    low, high = ends or (None, None)
    return {"low": low, "high": high}
