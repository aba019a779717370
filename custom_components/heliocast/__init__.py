"""Heliocast in Home Assistant: sensors, the Energy dashboard's forecast, and an action.

It only calls the routes of a running `heliocast serve`, and imports nothing of that package.
"""

import voluptuous as vol
from homeassistant.config_entries import ConfigEntryState
from homeassistant.const import Platform
from homeassistant.core import HomeAssistant, ServiceCall, ServiceResponse, SupportsResponse
from homeassistant.exceptions import HomeAssistantError, ServiceValidationError
from homeassistant.helpers import config_validation as cv
from homeassistant.helpers.typing import ConfigType

from .api import ApiError
from .coordinator import DOMAIN, Coordinator, HeliocastEntry, slot_store
from .curve import power_curve

PLATFORMS = [Platform.BINARY_SENSOR, Platform.SENSOR]
CONFIG_SCHEMA = cv.config_entry_only_config_schema(DOMAIN)
GET_FORECAST_SCHEMA = vol.Schema(
    {vol.Optional("config_entry"): cv.string, vol.Optional("resolution"): cv.string}
)


async def async_setup(hass: HomeAssistant, config: ConfigType) -> bool:
    """Register the action, so that automations are valid while Heliocast is down."""
    hass.services.async_register(
        DOMAIN, "get_forecast", _get_forecast, GET_FORECAST_SCHEMA, SupportsResponse.ONLY
    )
    return True


async def async_setup_entry(hass: HomeAssistant, entry: HeliocastEntry) -> bool:
    """Start to follow one site."""
    entry.runtime_data = Coordinator(hass, entry)
    await entry.runtime_data.async_config_entry_first_refresh()
    await hass.config_entries.async_forward_entry_setups(entry, PLATFORMS)
    return True


async def async_unload_entry(hass: HomeAssistant, entry: HeliocastEntry) -> bool:
    return await hass.config_entries.async_unload_platforms(entry, PLATFORMS)


async def async_remove_entry(hass: HomeAssistant, entry: HeliocastEntry) -> None:
    await slot_store(hass, entry).async_remove()


async def _get_forecast(call: ServiceCall) -> ServiceResponse:
    """The whole curve. It fails on a stale forecast, so that no automation plans on one."""
    entries = [
        entry
        for entry in call.hass.config_entries.async_entries(DOMAIN)
        if call.data.get("config_entry") in (None, entry.entry_id)
    ]
    if len(entries) != 1:
        raise ServiceValidationError("Choose one Heliocast site as config_entry.")
    if entries[0].state is not ConfigEntryState.LOADED:
        raise HomeAssistantError("Heliocast is not connected. See Settings, Devices & services.")
    coordinator = entries[0].runtime_data
    try:
        reply = await coordinator.api.forecast(coordinator.site, call.data.get("resolution"))
    except ApiError as error:
        raise HomeAssistantError(str(error)) from error
    if reply["stale"]:
        raise HomeAssistantError("Heliocast's forecast is stale. Its status page says why.")
    return {"issue_time": reply["issue_time"], "forecast": power_curve(reply)}
