"""The forecast that the Energy dashboard draws over the solar production."""

from homeassistant.config_entries import ConfigEntryState
from homeassistant.core import HomeAssistant
from homeassistant.util import dt as dt_util

from .curve import wh_hours


async def async_get_solar_forecast(
    hass: HomeAssistant, config_entry_id: str
) -> dict[str, dict[str, float]] | None:
    """The energy of each hour, in Wh."""
    entry = hass.config_entries.async_get_entry(config_entry_id)
    if entry is None or entry.state is not ConfigEntryState.LOADED:
        return None
    return {"wh_hours": wh_hours(entry.runtime_data.slots, dt_util.get_default_time_zone())}
