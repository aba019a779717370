"""Who may ask: any program on this machine, or from elsewhere only one that has the token."""

import base64
import hmac
import ipaddress
import json
import logging
import re
from dataclasses import dataclass

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from heliocast.core.errors import HeliocastError

log = logging.getLogger(__name__)

TOKEN_VARIABLE = "HELIOCAST_TOKEN"
MIN_TOKEN_LENGTH = 16
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; img-src data:; style-src 'unsafe-inline'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


@dataclass(frozen=True)
class Access:
    """The address to listen on, and the token that requests must carry, if any."""

    host: str = "127.0.0.1"
    token: str | None = None

    def __post_init__(self) -> None:
        if not self.token and not is_loopback(self.host):
            raise HeliocastError(
                f"host={self.host} can be reached from other machines, so it needs a token. Put a "
                f"long random text in the environment variable {TOKEN_VARIABLE}, or leave out host."
            )
        if self.token and len(self.token) < MIN_TOKEN_LENGTH:
            log.warning("Warning: so short a %s is easy to guess.", TOKEN_VARIABLE)

    def refusal(self, headers: Headers) -> Response | None:
        # A web page can make a browser call 127.0.0.1 under the page's own name (DNS rebinding).
        named = re.fullmatch(r"(?:\[(.+)]|([^:]+))(?::\d+)?", headers.get("host", ""))
        if is_loopback(self.host) and not (named and is_loopback(named[1] or named[2])):
            return _reply(400, "The Host header must be localhost or a loopback address.")
        if self.token and not hmac.compare_digest(_offered(headers), self.token.encode()):
            reply = _reply(401, "Give the token as 'Authorization: Bearer', or as the password.")
            reply.headers["WWW-Authenticate"] = 'Basic realm="Heliocast", charset="UTF-8"'
            return reply
        return None


class Guard:
    """Middleware that applies `Access` to every request, and `HEADERS` to every reply."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self.app, self.access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        refusal = None if scope["type"] == "lifespan" else self.access.refusal(Headers(scope=scope))
        await (refusal or self.app)(scope, receive, send_with_headers)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _offered(headers: Headers) -> bytes:
    """A bearer token, or the password that a browser has asked its user for."""
    scheme, _, value = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return value.strip().encode("latin-1")
    try:
        return base64.b64decode(value).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""


def _reply(status: int, detail: str) -> Response:
    return Response(json.dumps({"detail": detail}), status, media_type="application/json")
