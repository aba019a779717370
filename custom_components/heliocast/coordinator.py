"""Asks Heliocast for a site's figures every minute, for all the entities at once."""

import logging
from datetime import timedelta
from typing import Any

from homeassistant.config_entries import ConfigEntry
from homeassistant.const import CONF_TOKEN, CONF_URL
from homeassistant.core import HomeAssistant
from homeassistant.exceptions import ConfigEntryAuthFailed
from homeassistant.helpers.aiohttp_client import async_get_clientsession
from homeassistant.helpers.device_registry import DeviceEntryType, DeviceInfo
from homeassistant.helpers.entity import EntityDescription
from homeassistant.helpers.storage import Store
from homeassistant.helpers.update_coordinator import (
    CoordinatorEntity,
    DataUpdateCoordinator,
    UpdateFailed,
)
from homeassistant.util import dt as dt_util

from .api import Api, ApiError, RefusedError, TokenError
from .curve import merge_slots

log = logging.getLogger(__name__)

DOMAIN = "heliocast"
CONF_SITE = "site"
UPDATE_EVERY = timedelta(minutes=1)

HeliocastEntry = ConfigEntry["Coordinator"]


def slot_store(hass: HomeAssistant, entry: HeliocastEntry) -> Store[dict[str, float]]:
    """The store in which the slots (the power in each quarter of an hour) outlast a restart."""
    return Store(hass, 1, f"{DOMAIN}.{entry.entry_id}")


class Coordinator(DataUpdateCoordinator[dict[str, Any]]):
    """Its `data` is the reply of the summary route.

    Attributes:
        slots: The forecast power in W, by the start of each quarter of an hour.
    """

    def __init__(self, hass: HomeAssistant, entry: HeliocastEntry) -> None:
        super().__init__(hass, log, config_entry=entry, name=DOMAIN, update_interval=UPDATE_EVERY)
        session = async_get_clientsession(hass)
        self.api = Api(session, entry.data[CONF_URL], entry.data.get(CONF_TOKEN))
        self.site: str = entry.data[CONF_SITE]
        self.slots: dict[str, float] = {}
        self._store = slot_store(hass, entry)

    @property
    def is_fresh(self) -> bool:
        """Whether Heliocast answers, and has a forecast that can be planned on."""
        return self.last_update_success and not self.data["stale"]

    async def _async_setup(self) -> None:
        self.slots = await self._store.async_load() or {}

    async def _async_update_data(self) -> dict[str, Any]:
        try:
            summary = await self.api.summary(self.site)
            latest = [] if summary["stale"] else await self._latest_slots()
        except ApiError as error:
            await self._keep([])
            failure = ConfigEntryAuthFailed if isinstance(error, TokenError) else UpdateFailed
            raise failure(str(error)) from error
        await self._keep(latest)
        return summary

    async def _latest_slots(self) -> list[dict[str, Any]]:
        """Fetch the slots at every update, since a forecast can be revised for one issue time."""
        try:
            return await self.api.slots(self.site)
        except RefusedError as error:  # the summary may still be of use
            log.debug("There is no curve for the Energy dashboard: %s", error)
            return []

    async def _keep(self, latest: list[dict[str, Any]]) -> None:
        """Merge and save the slots. Without a fresh forecast, only those that have begun remain."""
        slots = merge_slots(self.slots, latest, dt_util.utcnow())
        if slots != self.slots:
            self.slots = slots
            await self._store.async_save(slots)


class HeliocastEntity(CoordinatorEntity[Coordinator]):
    """An entity of the device that stands for one site."""

    _attr_has_entity_name = True

    def __init__(self, entry: HeliocastEntry, description: EntityDescription) -> None:
        super().__init__(entry.runtime_data)
        self.entity_description = description
        self._attr_translation_key = description.translation_key or description.key
        self._attr_unique_id = f"{entry.entry_id}_{description.key}"
        self._attr_device_info = DeviceInfo(
            identifiers={(DOMAIN, entry.entry_id)},
            name=entry.title,
            entry_type=DeviceEntryType.SERVICE,
            configuration_url=entry.data[CONF_URL],
        )
