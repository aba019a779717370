"""The part of `home_assistant.py` that runs on Home Assistant's own Python.

    home_assistant_process.py run FOLDER       serve FOLDER/home.json's home until SIGTERM
    home_assistant_process.py ask URL COMMAND  print the reply to a WebSocket command

It sets up only the integrations that are needed. The front end would take many more packages.
"""

import asyncio
import json
import logging
import os
import signal
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import aiohttp

COMPONENTS = ("http", "auth", "websocket_api", "api", "config", "recorder", "energy", "sensor")


class PlainResolver(aiohttp.ThreadedResolver):
    """In place of Home Assistant's own, which needs a network for mDNS."""

    async def real_close(self) -> None:
        await self.close()


async def run(folder: Path) -> None:
    from homeassistant import bootstrap, config_entries, core, core_config, loader, setup
    from homeassistant.helpers import aiohttp_client, recorder

    logging.basicConfig(level=logging.WARNING)
    home = json.loads((folder / "home.json").read_text())
    aiohttp_client._async_make_resolver = lambda hass: PlainResolver()
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    config = {"recorder": {}}
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    await loader.async_get_custom_components(hass)
    await bootstrap.async_load_base_functionality(hass)
    await core_config.async_process_ha_core_config(hass, home["config"])
    recorder.async_initialize_recorder(hass)
    for name in (*COMPONENTS, *hass.config_entries.async_domains()):
        if not await setup.async_setup_component(hass, name, config):
            raise RuntimeError(f"Home Assistant could not set up {name}.")
    for name, attributes in home["attributes"].items():
        hass.states.async_set(name, "unavailable", attributes)
    await hass.async_start()
    await import_statistics(hass, home)

    await hass.auth.async_create_user("first")  # the owner, who is always an administrator
    ready = {
        "url": f"http://127.0.0.1:{hass.http.server_port}",
        "token": await token_for(hass, "system-admin"),
        "users_token": await token_for(hass, "system-users"),
    }
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    print(json.dumps(ready), flush=True)
    await stop.wait()
    await hass.async_stop()


async def import_statistics(hass, home: dict) -> None:
    """Put the home's history in the recorder."""
    from homeassistant.components.recorder import db_schema, get_instance, models

    tables = {"hour": db_schema.Statistics, "5minute": db_schema.StatisticsShortTerm}
    recorder = get_instance(hass)
    for name, periods in home["statistics"].items():
        unit = home["attributes"][name]["unit_of_measurement"]
        unit_class = {"W": "power", "Wh": "energy", "%": "unitless"}[unit]
        has_sum = unit_class == "energy"
        metadata = {
            "statistic_id": name,
            "source": "recorder",
            "name": None,
            "unit_of_measurement": unit,
            "unit_class": unit_class,
            "has_sum": has_sum,
            "mean_type": models.StatisticMeanType["NONE" if has_sum else "ARITHMETIC"],
        }
        for period, rows in periods.items():
            dated = [row | {"start": datetime.fromtimestamp(row["start"], UTC)} for row in rows]
            recorder.async_import_statistics(metadata, dated, tables[period])
    await recorder.async_block_till_done()


async def token_for(hass, group: str) -> str:
    """A long-lived access token of a new user in that group."""
    user = await hass.auth.async_create_user(group, group_ids=[group])
    refresh_token = await hass.auth.async_create_refresh_token(
        user,
        client_name="Heliocast",
        token_type="long_lived_access_token",
        access_token_expiration=timedelta(days=1),
    )
    return hass.auth.async_create_access_token(refresh_token)


async def ask(url: str, command: str) -> None:
    async with aiohttp.ClientSession() as session, session.ws_connect(f"{url}/api/websocket") as ws:
        await ws.receive_json()
        await ws.send_json({"type": "auth", "access_token": os.environ["HOME_ASSISTANT_TOKEN"]})
        await ws.receive_json()
        await ws.send_json({"id": 1} | json.loads(command))
        print(json.dumps(await ws.receive_json()))


if __name__ == "__main__":
    mode, *arguments = sys.argv[1:]
    asyncio.run(run(Path(*arguments)) if mode == "run" else ask(*arguments))
