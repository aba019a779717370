"""Run in the peers' environment: what EMHASS makes of a feed. It takes FILE, NOW and MINUTES."""

import asyncio
import json
import logging
import sys
from datetime import datetime
from pathlib import Path
from unittest.mock import patch

from emhass import utils


async def parse(feed: str, minutes: int) -> list[float] | None:
    """As EMHASS's server treats the body of a request, under its default settings."""
    logger, data = logging.getLogger("emhass"), Path(utils.__file__).with_name("data")
    paths = {"root_path": data.parent, "associations_path": data / "associations.csv"}
    paths |= {"data_path": data, "defaults_path": data / "config_defaults.json"}
    config = await utils.build_config(paths, logger, paths["defaults_path"])
    config["optimization_time_step"] = minutes
    secrets = {"time_zone": "Europe/Berlin", "Latitude": 48.1, "Longitude": 11.6, "Altitude": 520}
    params = json.dumps(await utils.build_params(paths, secrets, config, logger))
    sections = utils.get_yaml_parse(params, logger)
    treated, *_ = await utils.treat_runtimeparams(
        feed, params, *sections, "dayahead-optim", logger, paths
    )
    return json.loads(treated)["passed_data"]["pv_power_forecast"]


if __name__ == "__main__":
    file, now, step = sys.argv[1:]
    with patch.object(utils, "_get_now", lambda: datetime.fromisoformat(now)):
        print(json.dumps(asyncio.run(parse(Path(file).read_text(), int(step)))))
