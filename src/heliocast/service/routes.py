"""The HTTP routes. All of them only read."""

from importlib.metadata import version
from typing import Annotated, Any, Literal

from fastapi import FastAPI, HTTPException, Path, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse, Response

from heliocast.core.errors import HeliocastError
from heliocast.report.pages import render
from heliocast.service.access import Access, Guard
from heliocast.service.feeds import FORMATS
from heliocast.service.replies import (
    Health,
    LatestForecast,
    RecentScores,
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
Name = Annotated[str, Path(description="The site's name, as /api/sites gives it.")]
Format = Annotated[
    Literal["json", "evcc", "emhass"],
    Query(
        description='evcc gives [{start, end, value}], and emhass {"pv_power_forecast": '
        "{start: value}}. Both are a plant's mean power in W, night included."
    ),
]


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
    ) -> str:
        if site is None and len(service.names) > 1:
            return overview_page(views)
        name = service.names[0] if site is None else site
        return site_page(views, name, state_of(name))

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
                400: "The format needs power, and the forecast is of irradiance.",
                404: "There is no such site.",
                503: "It has no forecast yet.",
            },
        ),
    )
    async def forecast(name: Name, format: Format = "json") -> Response:
        return Response(views.forecast(state_of(name), format), media_type=JSON)

    @app.get(
        "/api/portfolios/{name:path}/forecast",
        summary="The latest forecast of a portfolio's total",
        responses=_documented(
            LatestForecast, {404: "There is no such portfolio.", 503: "It has no forecast yet."}
        ),
    )
    async def portfolio_forecast(name: Name, format: Format = "json") -> Response:
        if name not in service.portfolios:
            raise HTTPException(404, "There is no such portfolio. In /api/sites, each has plants.")
        return await forecast(name, format)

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

    @app.get("/docs", response_class=HTMLResponse, include_in_schema=False)
    def docs() -> str:
        return render("status_api.html", schema=app.openapi(), example=service.names[0])

    return app


def _documented(reply: Any, errors: dict[int, str] | None = None) -> dict[int | str, Any]:
    """A route's reply and errors, as FastAPI's `responses` takes them."""
    responses: dict[int | str, Any] = {200: {"model": reply}}
    return responses | {status: {"description": text} for status, text in (errors or {}).items()}


def _handle_errors(app: FastAPI, views: Views) -> None:
    """No reply repeats what was sent, or shows a path or a traceback."""

    async def answer(_: Request, error: Exception) -> Response:
        if isinstance(error, RequestValidationError):
            return JSONResponse({"detail": f"format is one of: {', '.join(FORMATS)}."}, 422)
        if isinstance(error, UnavailableError):
            return JSONResponse({"detail": str(error)}, 503)
        if isinstance(error, HeliocastError):
            return JSONResponse({"detail": views.redact(str(error))}, 400)
        return JSONResponse({"detail": INTERNAL_FAULT}, 500)

    for kind in (RequestValidationError, UnavailableError, HeliocastError, Exception):
        app.add_exception_handler(kind, answer)
