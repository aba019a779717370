"""The shipped model, as an issuer for any site."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from heliocast.forecast.live.frames import one_source
from heliocast.forecast.live.issue import Inputs
from heliocast.forecast.live.issued import Request
from heliocast.forecast.live.issuer import Issuer, parse_at


class Shipped(Issuer):
    def __init__(self, task: Mapping[str, Any]) -> None:
        self._task = task

    def __str__(self) -> str:
        return "pretrained"

    def read(self, request: Request) -> Inputs:
        # It needs torch, which many trained models do not.
        from heliocast.forecast.live import zero_shot

        source = replace(one_source(request.keys, request.frame), past=None)
        alone = replace(source, nwp=None)
        measurements = zero_shot.read_new_site(alone, request.frame, None)
        at = parse_at(request.at, measurements.site.local_timezone)
        if at is not None:
            measurements = zero_shot.read_new_site(alone, request.frame, at)
        measurements = replace(measurements, source=replace(measurements.source, nwp=source.nwp))
        engine = zero_shot.shipped_engine(measurements, self._task)
        return Inputs(engine, 0, measurements, at, notes=tuple(measurements.notes))
