"""The dialogs that ask for Heliocast's address, its token and, if it has several, the site."""

from collections.abc import Mapping
from typing import Any

import voluptuous as vol
from homeassistant.config_entries import SOURCE_USER, ConfigFlow, ConfigFlowResult
from homeassistant.const import CONF_TOKEN, CONF_URL
from homeassistant.helpers.aiohttp_client import async_get_clientsession
from homeassistant.helpers.selector import TextSelector, TextSelectorConfig, TextSelectorType

from .api import Api, ApiError, RefusedError, TokenError
from .coordinator import CONF_SITE, DOMAIN

DEFAULT_URL = "http://127.0.0.1:8787"
PASSWORD = TextSelector(TextSelectorConfig(type=TextSelectorType.PASSWORD))
ERRORS = {TokenError: "invalid_auth", RefusedError: "refused", ApiError: "cannot_connect"}


class HeliocastFlow(ConfigFlow, domain=DOMAIN):
    """One form serves a new entry, a new token and a new address."""

    def __init__(self) -> None:
        self._server = {CONF_URL: DEFAULT_URL}
        self._sites: list[str] = []

    async def async_step_reauth(self, entry_data: Mapping[str, Any]) -> ConfigFlowResult:
        return await self.async_step_reconfigure()

    async def async_step_reconfigure(self, user_input: None = None) -> ConfigFlowResult:
        entry = self.hass.config_entries.async_get_known_entry(self.context["entry_id"])
        self._server = {CONF_URL: entry.data[CONF_URL]}
        return self._server_form()

    async def async_step_user(self, user_input: dict[str, str] | None = None) -> ConfigFlowResult:
        if user_input is None:
            return self._server_form()
        url = user_input[CONF_URL].strip().rstrip("/")
        self._server = {
            CONF_URL: url if "://" in url else f"http://{url}",
            CONF_TOKEN: user_input.get(CONF_TOKEN, "").strip(),
        }
        try:
            self._sites = await self._api.site_names()
        except ApiError as error:
            return self._server_form(error)
        if len(self._sites) == 1:
            return await self.async_step_site({CONF_SITE: self._sites[0]})
        return await self.async_step_site()

    async def async_step_site(self, user_input: dict[str, str] | None = None) -> ConfigFlowResult:
        if user_input is None:
            schema = vol.Schema({vol.Required(CONF_SITE): vol.In(self._sites)})
            return self.async_show_form(step_id="site", data_schema=schema)
        site = user_input[CONF_SITE]
        try:
            await self._api.summary(site)  # this fails for a site that has no plant
        except ApiError as error:
            return self._server_form(error)
        data = self._server | {CONF_SITE: site}
        if self.source != SOURCE_USER:
            entry = self.hass.config_entries.async_get_known_entry(self.context["entry_id"])
            return self.async_update_reload_and_abort(entry, data=data)
        self._async_abort_entries_match({CONF_URL: data[CONF_URL], CONF_SITE: site})
        return self.async_create_entry(title=f"Heliocast {site}", data=data)

    @property
    def _api(self) -> Api:
        session = async_get_clientsession(self.hass)
        return Api(session, self._server[CONF_URL], self._server[CONF_TOKEN])

    def _server_form(self, error: ApiError | None = None) -> ConfigFlowResult:
        fields = {
            vol.Required(CONF_URL, default=self._server[CONF_URL]): str,
            vol.Optional(CONF_TOKEN): PASSWORD,
        }
        return self.async_show_form(
            step_id="user",
            data_schema=vol.Schema(fields),
            errors={"base": ERRORS[type(error)]} if error else None,
            description_placeholders={"cause": str(error or "")},
        )
