"""The routes of `heliocast serve` that the integration calls."""

from http import HTTPStatus
from typing import Any
from urllib.parse import quote

import aiohttp

TIMEOUT = aiohttp.ClientTimeout(total=20)  # seconds


class ApiError(Exception):
    """Heliocast did not give what was asked for. The message says why."""


class TokenError(ApiError):
    """The token is missing or wrong."""


class RefusedError(ApiError):
    """Heliocast is there, but cannot answer this for this site."""


class Api:
    """The service at `url`. `token` is its HELIOCAST_TOKEN, if it has one."""

    def __init__(self, session: aiohttp.ClientSession, url: str, token: str | None) -> None:
        self._session = session
        self._url = url
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    async def site_names(self) -> list[str]:
        sites = await self._get("/api/sites")
        try:
            return [site["name"] for site in sites]
        except (KeyError, TypeError) as error:
            raise ApiError(f"{self._url} does not answer as Heliocast does.") from error

    async def summary(self, site: str) -> dict[str, Any]:
        return await self._get(_route(site, "summary"))

    async def forecast(self, site: str, resolution: str | None) -> dict[str, Any]:
        query = {"resolution": resolution} if resolution else {}
        return await self._get(_route(site, "forecast"), **query)

    async def slots(self, site: str) -> list[dict[str, Any]]:
        """The mean power in W of each quarter of an hour to come, as `start`, `end` and `value`."""
        return await self._get(_route(site, "forecast"), format="evcc", resolution="15min")

    async def _get(self, route: str, **query: str) -> Any:
        try:
            async with self._session.get(
                self._url + route, params=query, headers=self._headers, timeout=TIMEOUT
            ) as response:
                if response.status == HTTPStatus.UNAUTHORIZED:
                    raise TokenError("Heliocast refuses the token.")
                content = await response.json()
                if not response.ok:
                    raise RefusedError(content["detail"])
                return content
        except (aiohttp.ContentTypeError, KeyError, TypeError) as error:
            raise ApiError(f"{self._url} does not answer as Heliocast does.") from error
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            raise ApiError(f"No reply from Heliocast at {self._url}. Is it running?") from error


def _route(site: str, name: str) -> str:
    return f"/api/sites/{quote(site, safe='')}/{name}"
