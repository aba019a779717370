"""The sensor that is on while something needs the owner's attention."""

from typing import Any

from homeassistant.components.binary_sensor import (
    BinarySensorDeviceClass,
    BinarySensorEntity,
    BinarySensorEntityDescription,
)
from homeassistant.core import HomeAssistant
from homeassistant.helpers.entity_platform import AddEntitiesCallback

from .coordinator import HeliocastEntity, HeliocastEntry

PROBLEM = BinarySensorEntityDescription(key="problem", device_class=BinarySensorDeviceClass.PROBLEM)


async def async_setup_entry(
    hass: HomeAssistant, entry: HeliocastEntry, async_add_entities: AddEntitiesCallback
) -> None:
    async_add_entities([ProblemSensor(entry, PROBLEM)])


class ProblemSensor(HeliocastEntity, BinarySensorEntity):
    """It is always available, since a Heliocast that does not answer is a problem too."""

    @property
    def available(self) -> bool:
        return True

    @property
    def is_on(self) -> bool:
        return bool(self._problems)

    @property
    def extra_state_attributes(self) -> dict[str, Any]:
        return {
            "message": " ".join(problem["message"] for problem in self._problems),
            "kinds": [problem["kind"] for problem in self._problems],
        }

    @property
    def _problems(self) -> list[dict[str, Any]]:
        if not self.coordinator.last_update_success:
            return [{"kind": "unreachable", "message": str(self.coordinator.last_exception)}]
        return self.coordinator.data["problems"]
