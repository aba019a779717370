"""The HTTP routes. All but one only read."""

from importlib.metadata import version
from typing import Annotated, Any, Literal

import pandas as pd
from fastapi import FastAPI, HTTPException, Path, Query, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse, Response
from starlette.requests import ClientDisconnect

from heliocast.core.errors import HeliocastError
from heliocast.forecast.resolution import RESOLUTIONS, parse_resolution
from heliocast.report.pages import render
from heliocast.service.access import SOLCAST_ROUTES, Access, Guard
from heliocast.service.feeds import FORMATS
from heliocast.service.pushing import MAX_BODY_BYTES, Inbox, PushError
from heliocast.service.replies import (
    MAX_HOURS,
    Health,
    LatestForecast,
    Receipt,
    RecentScores,
    RooftopActuals,
    RooftopForecasts,
    RooftopSites,
    SiteSummary,
    Summary,
    UnavailableError,
    Views,
    encoded,
)
from heliocast.service.schedule import INTERNAL_FAULT, SiteState
from heliocast.service.status_page import overview_page, site_page

JSON = "application/json"
# `:path` lets a site's name hold a slash. It is only ever looked up among the names.
SITE = "/api/sites/{name:path}"
ROOFTOP = SOLCAST_ROUTES + "/{name:path}"
Name = Annotated[str, Path(description="The site's name, as /api/sites gives it.")]
Format = Annotated[
    Literal["json", "evcc", "emhass"],
    Query(
        description='evcc gives [{start, end, value}], and emhass {"pv_power_forecast": '
        "{start: value}}. Both are a plant's mean power in W, night included."
    ),
]
Resolution = Annotated[
    str | None,
    Query(description="The step of the rows, such as 15min or 1h. The energy stays the same."),
]
Hours = Annotated[
    float | None, Query(gt=0, le=MAX_HOURS, description="How many hours to give. Default: all.")
]
# For a query that FastAPI refuses, by the parameter's name.
MISTAKES = {
    "format": f"format is one of: {', '.join(FORMATS)}.",
    "hours": f"hours is a number above 0, and at most {MAX_HOURS:,}.",
}


def build_app(views: Views, access: Access) -> FastAPI:
    """The FastAPI application.

    Routes that only look at memory are `async`, and those that may read files are not.
    """
    app = FastAPI(
        title="Heliocast",
        version=version("heliocast"),
        description="Solar forecasts as they are issued. Times are in UTC, and a value is the "
        "mean from its start to its end.",
        docs_url=None,  # FastAPI's own pages load their scripts from the internet
        redoc_url=None,
    )
    app.add_middleware(Guard, access=access)
    _handle_errors(app, views)
    service = views.service

    def state_of(name: str) -> SiteState:
        if name not in service.states:
            raise HTTPException(404, "There is no such site. /api/sites lists them.")
        return service.states[name]

    @app.get("/", response_class=HTMLResponse, summary="The status page")
    def status(
        site: Annotated[str | None, Query(description="One site of several.")] = None,
    ) -> HTMLResponse:
        if site is None and len(service.names) > 1:
            return HTMLResponse(overview_page(views))
        name = service.names[0] if site is None else site
        if name not in service.states:
            return HTMLResponse(overview_page(views, is_misnamed=True), 404)
        return HTMLResponse(site_page(views, name, service.states[name]))

    @app.head("/health", include_in_schema=False)
    @app.get(
        "/health",
        summary="Whether every site has a fresh forecast",
        responses=_documented(Health, {503: "A site has no fresh forecast."}),
    )
    async def health() -> Response:
        causes = views.health()
        content = {
            "status": "stale" if causes else "ok",
            "causes": causes,
            "notices": views.notices(),
        }
        return Response(encoded(content), 503 if causes else 200, media_type=JSON)

    @app.get("/api/sites", summary="The sites", responses=_documented(list[SiteSummary]))
    async def sites() -> Response:
        content = [views.site(name, state) for name, state in service.states.items()]
        return Response(encoded(content), media_type=JSON)

    @app.get(
        f"{SITE}/summary",
        summary="A plant's energy and power in a few figures, by the clock at the request",
        responses=_documented(
            Summary, {400: "The forecast is of irradiance.", 404: "There is no such site."}
        ),
    )
    async def summary(name: Name) -> Response:
        return Response(encoded(views.summary(name, state_of(name))), media_type=JSON)

    @app.get(
        f"{SITE}/forecast",
        summary="A site's latest forecast",
        responses=_documented(
            LatestForecast,
            {
                400: "The resolution is wrong, or the format needs power at a step below a day.",
                404: "There is no such site.",
                503: "It has no forecast yet (evcc gets an empty list), or EMHASS's has run out.",
            },
        ),
    )
    async def forecast(
        name: Name, format: Format = "json", resolution: Resolution = None
    ) -> Response:
        state_of(name)
        return Response(views.forecast(name, format, _step(resolution)), media_type=JSON)

    @app.get(
        "/api/portfolios/{name:path}/forecast",
        summary="The latest forecast of a portfolio's total",
        responses=_documented(
            LatestForecast, {404: "There is no such portfolio.", 503: "It has no forecast yet."}
        ),
    )
    async def portfolio_forecast(
        name: Name, format: Format = "json", resolution: Resolution = None
    ) -> Response:
        if name not in service.portfolios:
            raise HTTPException(404, "There is no such portfolio. In /api/sites, each has plants.")
        return await forecast(name, format, resolution)

    @app.get(
        f"{SITE}/scores",
        summary="How a site's forecasts of the last four weeks did",
        responses=_documented(
            RecentScores,
            {404: "There is no such site.", 503: "Its measurements cannot be read."},
        ),
    )
    def scores(name: Name) -> Response:
        return Response(encoded(views.scores(state_of(name))), media_type=JSON)

    @app.get(
        SOLCAST_ROUTES,
        summary="The plants, as Solcast lists them. These routes take the token as api_key too",
        responses=_documented(RooftopSites),
    )
    async def rooftop_sites() -> Response:
        return Response(encoded(views.rooftop_sites()), media_type=JSON)

    @app.get(
        f"{ROOFTOP}/forecasts",
        summary="A plant's forecast in Solcast's shape",
        responses=_documented(RooftopForecasts, {503: "It has none yet, or it has run out."}),
    )
    async def rooftop_forecasts(name: Name, hours: Hours = None) -> Response:
        return Response(encoded(views.rooftop_forecasts(state_of(name), hours)), media_type=JSON)

    @app.get(
        f"{ROOFTOP}/estimated_actuals",
        summary="A plant's latest measurements in Solcast's shape",
        responses=_documented(RooftopActuals, {503: "It has no forecast yet."}),
    )
    async def rooftop_actuals(name: Name, hours: Hours = None) -> Response:
        return Response(encoded(views.rooftop_actuals(state_of(name), hours)), media_type=JSON)

    if access.write_token:
        inbox = Inbox(service)

        @app.post(
            f"{SITE}/measurements",
            summary="Store [{time, value}], in the site's unit. It needs HELIOCAST_WRITE_TOKEN",
            responses=_documented(
                Receipt,
                {
                    409: "The site's path is no folder, or its settings would misread the rows.",
                    413: "There are too many rows.",
                    422: "A row is wrong. None is stored.",
                    429: "There are too many requests.",
                    507: "The rows cannot be written. Send them again.",
                },
            ),
        )
        async def measurements(name: Name, request: Request) -> Response:
            state_of(name)
            inbox.admit(name)
            counts = await run_in_threadpool(inbox.store, name, await _body(request))
            return Response(encoded(counts), media_type=JSON)

    @app.get("/docs", response_class=HTMLResponse, include_in_schema=False)
    def docs() -> str:
        return render("status_api.html", schema=app.openapi(), example=service.names[0])

    return app


async def _body(request: Request) -> bytes:
    """The request's body, refused as soon as it passes the limit, whatever its header claims."""
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                raise PushError(413, f"A request takes {MAX_BODY_BYTES:,} bytes. Send it in parts.")
    except ClientDisconnect:
        raise PushError(400, "The request was cut short.") from None
    return bytes(body)


def _step(resolution: str | None) -> pd.Timedelta | None:
    """As `parse_resolution`, with a message that does not repeat what was sent."""
    try:
        return parse_resolution(resolution)
    except HeliocastError:
        raise HeliocastError(f"resolution must be {RESOLUTIONS}.") from None


def _documented(reply: Any, errors: dict[int, str] | None = None) -> dict[int | str, Any]:
    """A route's reply and errors, as FastAPI's `responses` takes them."""
    responses: dict[int | str, Any] = {200: {"model": reply}}
    return responses | {status: {"description": text} for status, text in (errors or {}).items()}


def _handle_errors(app: FastAPI, views: Views) -> None:
    """Turn errors into replies that never repeat what was sent, or show a path or a traceback."""

    async def answer(_: Request, error: Exception) -> Response:
        if isinstance(error, RequestValidationError):
            return JSONResponse({"detail": MISTAKES[error.errors()[0]["loc"][-1]]}, 422)
        if isinstance(error, UnavailableError):
            return JSONResponse({"detail": str(error)}, 503)
        if isinstance(error, PushError):
            wait = {"Retry-After": "60"} if error.status == 429 else None
            return JSONResponse({"detail": views.redact(str(error))}, error.status, wait)
        if isinstance(error, HeliocastError):
            return JSONResponse({"detail": views.redact(str(error))}, 400)
        return JSONResponse({"detail": INTERNAL_FAULT}, 500)

    for kind in (RequestValidationError, UnavailableError, PushError, HeliocastError, Exception):
        app.add_exception_handler(kind, answer)
