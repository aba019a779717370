"""A fitted model, ready for new measurements: the public face of an issuer."""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.plant import parse_plant
from heliocast.forecast.live.frames import Data, split_data
from heliocast.forecast.live.issued import Issued, Request
from heliocast.forecast.live.issuer import Issuer, Trained
from heliocast.forecast.live.shipped import Shipped
from heliocast.forecast.storage import load_engine
from heliocast.models.registry import import_plugin

log = logging.getLogger(__name__)


class Forecaster:
    """Issues forecasts. `heliocast.load`, `heliocast.pretrained` and `Run.forecaster` give one."""

    def __init__(self, issuer: Issuer) -> None:
        self._issuer = issuer

    def __repr__(self) -> str:
        return f"<Forecaster {self._issuer}>"

    def forecast(
        self,
        data: Data = None,
        *,
        at: str | pd.Timestamp | None = None,
        pv: Mapping[str, Any] | None = None,
        **keys: Any,
    ) -> pd.DataFrame:
        """One site's forecast table, as `heliocast predict` writes it.

        Args:
            data: A frame of measurements, or the path of a file, a folder or a glob.
            at: The issue time, or "now". Default: the end of the last complete interval, plus
                `data.delay`.
            pv: The `pv.*` keys without their prefix, for plant power.
            keys: `data.*` keys without their prefix, such as `site`. They win over saved ones.
                `nwp` takes weather forecast runs, as a path or a frame.

        Returns:
            A row for each interval, with means in the column `unit`, W/m² or kW. Its `attrs` hold
            plain values: `model_id`; `warnings`, a list of `{"kind", "message"}`; and `totals`, a
            list with a record for each local day, in kWh/m² or kWh.
        """
        nwp = keys.pop("nwp") if isinstance(keys.get("nwp"), pd.DataFrame) else None
        frame, keys = split_data(data, keys)
        issued = self._issuer.issue(Request(keys | {"pv": plant_keys(pv)}, at, frame, nwp))
        log_remarks(issued)
        totals = issued.totals.drop(columns=["run", "model", "site", "issue_time", "observed"])
        issued.table.attrs = {
            "model_id": issued.model_id,
            "warnings": [warning._asdict() for warning in issued.warnings],
            "totals": json.loads(totals.to_json(orient="records")),
        }
        return issued.table


def load(run: str | Path, plugin: str | None = None) -> Forecaster:
    """A saved model. No code in its folder is run.

    Args:
        run: A run's folder, or a copy of its `model` folder.
        plugin: The module that defines a model of your own, such as `mine`. It is imported.
    """
    return Forecaster(load_issuer(run, plugin))


def pretrained(horizon: str | None = None, quantiles: Sequence[float] = ()) -> Forecaster:
    """The shipped model, which forecasts for any site from its coordinates and latest data.

    Args:
        horizon: How far ahead, such as `6h`. Default: 3 h, or 48 h with weather forecasts.
        quantiles: Levels between 0 and 1, such as `[0.1, 0.9]`.
    """
    return Forecaster(shipped_issuer(horizon, quantiles))


def load_issuer(run: str | Path, plugin: str | None = None) -> Trained:
    if plugin:
        import_plugin(str(plugin))
    return Trained(load_engine(run))


def shipped_issuer(horizon: str | None = None, quantiles: Sequence[float] = ()) -> Shipped:
    try:
        levels = [float(level) for level in quantiles]
    except (TypeError, ValueError):
        raise HeliocastError("quantiles takes a list of fractions, such as [0.1,0.9].") from None
    return Shipped({"horizon": horizon, "quantiles": levels})


def plant_keys(pv: Any) -> dict[str, Any]:
    """The `pv.*` keys that are given, checked."""
    return {key: value for key, value in vars(parse_plant(pv)).items() if value is not None}


def log_remarks(issued: Issued, prefix: str = "") -> None:
    for note in issued.notes:
        log.info("%s%s", prefix, note)
    for warning in issued.warnings:
        log.warning("Warning: %s%s", prefix, warning.message)
