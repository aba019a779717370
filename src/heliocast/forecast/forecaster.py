"""The `Forecaster`: a trained model or the pretrained one, ready to issue live forecasts.

It finds and reads each site's latest data, and hands them to `live.issue_forecast`, or to a `Fleet`
if the sites depend on each other. Python programs, `heliocast predict` and the service all forecast
through it.
"""

import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.core.clock import format_duration, parse_duration
from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.data.findings import listing
from heliocast.data.frames import FrameOrPath, frame_and_keys, origin_of
from heliocast.data.reader import Reader, is_other_than_demo, named_sites, plant_keys, site_rows
from heliocast.data.weather.fetched_folder import attribution
from heliocast.features.task import TOMORROW
from heliocast.forecast.engine import Engine, Provenance
from heliocast.forecast.fleet import Fleet
from heliocast.forecast.live import IssueTime, gather_inputs, issue_forecast, read_latest
from heliocast.forecast.portfolio import plant_groups
from heliocast.forecast.resolution import at_resolution, parse_resolution
from heliocast.forecast.result import Forecast, ForecastWarning, Setup
from heliocast.forecast.storage import load_engine
from heliocast.models.registry import import_plugin, users_code

log = logging.getLogger(__name__)

# `data.*` keys without their prefix, and under `pv` a mapping of the `pv.*` keys.
Keys = Mapping[str, Any]

PRETRAINED_HORIZON = "3h"
PRETRAINED_NWP_HORIZON = "48h"  # which holds today's and tomorrow's daylight at any time of day
CODE_EDITED = (
    "The model's own module has been edited since training. If that changed what it computes, the "
    "forecast is wrong: train again, or restore the file."
)


class Forecaster:
    """Issues forecasts. `heliocast.load`, `heliocast.pretrained` and `Run.forecaster` give one.

    `forecast` is its stable interface. Forecasting changes nothing, so threads can share it.

    Args:
        engine: A trained model. With None, the pretrained one is set up for each site.
        task_keys: The pretrained model's `horizon`, `quantiles` and `issue_at`. `nwp_horizon` is
            the default horizon of a site with weather forecasts.
    """

    def __init__(self, engine: Engine | None, task_keys: Keys | None = None) -> None:
        self.engine = engine
        self.task_keys = task_keys or {}
        self.stations = {each.site.name: each for each in engine.stations} if engine else {}
        self.provenance = engine.provenance if engine else Provenance()
        # Compared once, since a service goes on running the code that it has imported.
        trained_code = self.provenance.code
        self._is_edited = bool(engine and trained_code not in ([], users_code(engine.settings)))

    def __repr__(self) -> str:
        if self.engine is None:
            return "<Forecaster pretrained>"
        return f"<Forecaster {self.engine.run} for {', '.join(self.stations)}>"

    def forecast(
        self,
        data: FrameOrPath = None,
        *,
        at: IssueTime = None,
        pv: Keys | None = None,
        resolution: str | pd.Timedelta | None = None,
        **keys: Any,
    ) -> pd.DataFrame:
        """One site's forecast table, as `heliocast predict` writes it.

        Args:
            data: A frame of measurements, or the path of a file, a folder or a glob.
            at: The issue time, or "now". Default: the end of the last complete interval, plus
                `data.delay`.
            pv: The `pv.*` keys without their prefix, for plant power.
            resolution: The step of the rows, such as `15min`. Default: the model's.
            keys: `data.*` keys without their prefix, such as `site`. They win over saved ones.
                `nwp` takes weather forecast runs, as a path or a frame.

        Returns:
            A row for each interval, with means in the column `unit`, W/m² or kW. Its `attrs` hold
            plain values: `model_id`; `warnings`, a list of `{"kind", "message"}`; and `totals`, a
            list with a record for each local day, in kWh/m² or kWh.
        """
        step = parse_resolution(resolution)
        nwp_frame = keys.pop("nwp") if isinstance(keys.get("nwp"), pd.DataFrame) else None
        frame, keys = frame_and_keys(data, keys)
        keys["pv"] = plant_keys(pv)
        forecast = at_resolution(self.issue_one(keys, at, frame=frame, nwp_frame=nwp_frame), step)
        log_notes_and_warnings(forecast)
        totals = forecast.totals.drop(columns=["run", "model", "site", "issue_time", "observed"])
        forecast.table.attrs = {
            "model_id": forecast.model_id,
            "warnings": [warning._asdict() for warning in forecast.warnings],
            "totals": json.loads(totals.to_json(orient="records")),
        }
        return forecast.table

    def issue(
        self, keys: Keys, names: Sequence[str], at: IssueTime, now: pd.Timestamp | None = None
    ) -> Iterator[tuple[str, Forecast | Exception]]:
        """The forecast for each name, or the error that stopped it. No site stops another.

        Args:
            names: Sites, and any groups of `portfolios` whose totals are wanted.
            now: The time of asking, if it is later than `at`. Weather forecasts count up to then.
        """
        try:
            groups = self.portfolios(keys)
            sites = [site for name in names for site in groups.get(name, [name])]
            fleet = self._fleet(keys, list(dict.fromkeys(sites)), at, now)
        except HeliocastError as error:  # in the site table, which all of them need
            yield from ((name, error) for name in names)
            return
        for name in names:
            try:
                if fleet is None:
                    yield name, self.issue_one({**keys, "site": name}, at, now)
                elif name in groups:
                    yield name, fleet.total(name, groups[name])
                else:
                    yield name, self._checked(fleet.forecast(name), fleet.reader_of(name), keys)
            except Exception as error:
                yield name, error

    def issue_one(
        self,
        keys: Keys,
        at: IssueTime,
        now: pd.Timestamp | None = None,
        frame: pd.DataFrame | None = None,
        nwp_frame: pd.DataFrame | None = None,
    ) -> Forecast:
        """The forecast of the one site or total that the keys name. A mistake raises."""
        if frame is None and (group := self._named_group(keys)):
            [(_, total)] = self.issue(keys, [group], at, now)
            if isinstance(total, Exception):
                raise total
            return total
        reader = self.reader(keys, frame, nwp_frame)
        if self.engine is None:
            # Imported here, since it needs torch, which many trained models do not.
            from heliocast.forecast import pretrained as shipped

            data, instant = shipped.read_latest(reader, at)
            task_keys = self.task_keys_for(reader.has_weather)
            engine = shipped.engine_for(reader, data, instant, task_keys)
            forecast = issue_forecast(gather_inputs(engine, reader, data, instant, now))
            # Only here are the notes on reading added: a trained model gave them in training.
            forecast = replace(forecast, notes=(*data.notes, *forecast.notes))
        elif fleet := self._fleet(keys, [str(reader.settings.name)], at, now, reader):
            forecast = fleet.forecast(fleet.asked[0])
        else:
            data, instant = read_latest(self.engine, reader, at)
            forecast = issue_forecast(gather_inputs(self.engine, reader, data, instant, now))
        return self._checked(forecast, reader, keys)

    def task_keys_for(self, has_weather: bool) -> dict[str, Any]:
        """The pretrained model's `horizon`, `quantiles` and `issue_at` at such a site."""
        default_horizon = PRETRAINED_HORIZON
        if has_weather:
            default_horizon = self.task_keys.get("nwp_horizon", PRETRAINED_NWP_HORIZON)
        return {
            "horizon": self.task_keys.get("horizon") or default_horizon,
            "quantiles": self.task_keys.get("quantiles"),
            "issue_at": self.task_keys.get("issue_at"),
        }

    def has_issued(self, setup: Setup) -> bool:
        """Whether an archived forecast with this setup is from this model, on the same task."""
        if self.engine:
            return setup.provenance.id == self.provenance.id
        task = setup.task
        keys = self.task_keys_for(task.nwp)
        is_pretrained = setup.run == "pretrained" and setup.provenance.trained_until is None
        if not is_pretrained or set(task.quantiles) != set(keys["quantiles"] or ()):
            return False
        if str(keys["horizon"]).lower() == TOMORROW:
            return task.tomorrow
        return task.leads * task.step == parse_duration(keys["horizon"], "horizon")

    def site_names(self, keys: Keys) -> list[str]:
        """The sites that the keys name, if any. Of a whole site table, those that it can serve."""
        if named := named_sites(keys):
            return named
        rows = site_rows(keys)
        if self.engine is None or not rows:
            return list(rows)
        if served := [name for name, row in rows.items() if self._serves(name, row, keys)]:
            return served
        raise HeliocastError(
            f"This model was trained on {listing(self.stations)}, and {keys['sites']} has no such "
            "name. Name the site table that it was trained with."
        )

    def portfolios(self, keys: Keys) -> dict[str, list[str]]:
        """The plants of each group whose total can be forecast, as the site table now has them."""
        if self.engine is None or not self.engine.portfolio.key or not keys.get("sites"):
            return {}
        groups = plant_groups(self.engine.portfolio.key, list(site_rows(keys)), keys["sites"])
        plants: dict[str, list[str]] = {}
        for plant, group in groups.items():
            plants.setdefault(group, []).append(plant)
        return plants

    def reader(
        self, keys: Keys, frame: pd.DataFrame | None = None, nwp_frame: pd.DataFrame | None = None
    ) -> Reader:
        """The reader of the one site that the keys name."""
        if self.engine is None:
            return Reader.for_keys(keys, frame, nwp_frame)
        names = self.site_names(keys)
        is_located = keys.get("latitude") is not None or (frame is not None and origin_of(frame))
        if self.is_pooled and is_located and not names:
            names = [str(Reader.for_keys(keys, frame).settings.name)]
        names = names or list(self.stations)
        if len(names) > 1:
            raise HeliocastError(
                f"This model serves several sites. Set data.site to one of: {listing(names)}."
            )
        if names[0] in self.stations:
            return Reader.for_station(self.stations[names[0]], keys, frame, nwp_frame)
        if self.is_pooled and (is_located or names[0] in site_rows(keys)):
            return self._new_site_reader(Reader.for_keys(keys, frame, nwp_frame))
        groups = dict.fromkeys(self.engine.portfolio.groups.values())
        if names[0] in groups:
            raise HeliocastError(
                f"data.site={names[0]} is a total. Name the table of its plants with data.sites, "
                "and give no other measurements."
            )
        advice = did_you_mean(names[0], [*self.stations, *groups])
        if self.is_pooled:
            advice += " For a new site, give data.latitude and data.longitude."
        raise HeliocastError(f"This model was not trained on data.site={names[0]}. {advice}")

    @property
    def is_pooled(self) -> bool:
        """Whether it was trained for several sites, and so also serves those that are new to it."""
        return len(self.stations) > 1 or bool(self.engine and self.engine.portfolio.key)

    def _serves(self, name: str, row: Keys, keys: Keys) -> bool:
        """Whether a site table's row is a site of the model, or a new one of the same kind."""
        assert self.engine
        if name in self.stations or self.engine.portfolio.key:  # a total must miss no plant
            return True
        is_power = bool(keys.get("power") or row.get("power"))
        return self.is_pooled and is_power == self.engine.stations[0].target.is_power

    def _new_site_reader(self, reader: Reader) -> Reader:
        """The reader at the model's step, and with its clear-sky model unless another is named."""
        assert self.engine
        uses_bird = all(each.source.clear_sky == "bird" for each in self.engine.stations)
        clear_sky = reader.source.clear_sky or ("bird" if uses_bird else None)
        return reader.with_keys(step=format_duration(self.engine.task.step), clear_sky=clear_sky)

    def _named_group(self, keys: Keys) -> str | None:
        """The group that `data.site` names in place of a site, if it does."""
        names = named_sites(keys)
        if len(names) != 1 or names[0] in self.stations or keys.get("path"):
            return None
        return names[0] if names[0] in self.portfolios(keys) else None

    def _fleet(
        self,
        keys: Keys,
        asked: Sequence[str],
        at: IssueTime,
        now: pd.Timestamp | None,
        reader: Reader | None = None,
    ) -> Fleet | None:
        """The model's sites at one moment, or None if each is forecast by itself.

        Args:
            reader: The site's reader, if only one site is `asked`.
        """
        if not (self.engine and (self.engine.task.nearby_km or self.engine.portfolio.key)):
            return None
        keys_of_others = keys
        if keys.get("path") or (reader and reader.frame is not None):
            keys_of_others = {"sites": keys.get("sites")}  # the rest describe that one file

        @cache
        def reader_of(name: str) -> Reader:
            if name not in asked:
                return self.reader({**keys_of_others, "site": name})
            return reader or self.reader({**keys, "site": name})

        return Fleet(self.engine, reader_of, asked, at, now)

    def _checked(self, forecast: Forecast, reader: Reader, keys: Keys) -> Forecast:
        """The forecast, with the warnings on the keys that it was asked with."""
        forecast = replace(forecast, credit=attribution(reader.source.nwp))
        if keys.get("pv") and not forecast.target.is_power:
            _ = forecast.setup.station.source.pv.planes  # raises if the `pv.*` keys are incomplete
        return replace(forecast, warnings=(*self._unlike_training(reader), *forecast.warnings))

    def _unlike_training(self, reader: Reader) -> list[ForecastWarning]:
        """Where things differ from the training in a way that the model cannot allow for."""
        if reader.saved is None:
            return []
        messages = [CODE_EDITED] if self._is_edited else []
        if is_other_than_demo(reader):
            messages.append("This model is for the demo site, in Golden, Colorado.")
        trained = reader.saved.source.clear_sky or "ineichen"
        given = reader.settings.clear_sky or "ineichen"
        if given != trained:
            messages.append(
                f"This model was trained with data.clear_sky={trained}, but is given {given}."
            )
        return [ForecastWarning("settings", message) for message in messages]


def load(run: str | Path, plugin: str | None = None) -> Forecaster:
    """A saved model. No code in its folder is run.

    Args:
        run: A run's folder, or a copy of its `model` folder.
        plugin: The module that defines a model of your own, such as `mine`. It is imported.
    """
    if plugin:
        import_plugin(str(plugin))
    return Forecaster(load_engine(run))


def pretrained(horizon: str | None = None, quantiles: Sequence[float] = ()) -> Forecaster:
    """The shipped model, which forecasts for any site from its coordinates and latest data.

    Args:
        horizon: How far ahead, such as `6h`. Default: 3 h, or 48 h with weather forecasts.
        quantiles: Levels between 0 and 1, such as `[0.1, 0.9]`.
    """
    try:
        levels = [float(level) for level in quantiles]
    except (TypeError, ValueError):
        raise HeliocastError("quantiles takes a list of fractions, such as [0.1,0.9].") from None
    return Forecaster(None, {"horizon": horizon, "quantiles": levels})


def log_notes_and_warnings(forecast: Forecast, prefix: str = "") -> None:
    for note in forecast.notes:
        log.info("%s%s", prefix, note)
    for warning in forecast.warnings:
        log.warning("Warning: %s%s", prefix, warning.message)
