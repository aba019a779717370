"""What keeps the service private: who may send it requests, and what its replies must not show.

Without a token, the service listens only on a loopback address. With one, reading needs that
token. Writing always needs a token of its own. No reply shows a path on the server.
"""

import base64
import hmac
import ipaddress
import json
import logging
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from heliocast.core.errors import HeliocastError

log = logging.getLogger(__name__)

TOKEN_VARIABLE = "HELIOCAST_TOKEN"
WRITE_TOKEN_VARIABLE = "HELIOCAST_WRITE_TOKEN"
MIN_TOKEN_LENGTH = 16
# Solcast's clients can send the token only in the URL, so the server must log no URLs.
SOLCAST_ROUTES = "/rooftop_sites"
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; img-src data:; style-src 'unsafe-inline'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
# A name or an [IPv6 address], and perhaps a port.
HOST_HEADER = re.compile(r"(?:\[(?P<ipv6>.+)]|(?P<name>[^:]+))(?::\d+)?")

HIDDEN = "[file]"
# The start of a path on Unix, on Windows or on a share, but not the slash in W/m² or a URL.
START_OF_ABSOLUTE_PATH = r"(?<![\w/:°²)\]<])(?:[A-Za-z]:\\|\\\\|~?/)[\w.]"
REST_OF_WORD = r"""(?:[^\s'"]*[^\s'".,:;)])?"""  # without the sentence's punctuation


@dataclass(frozen=True)
class Access:
    """The address to listen on, and the tokens that requests must carry to read and to write."""

    host: str = "127.0.0.1"
    token: str | None = field(default=None, repr=False)
    write_token: str | None = field(default=None, repr=False)

    @classmethod
    def from_environment(cls, host: str) -> Self:
        tokens = (os.environ.get(name, "") for name in (TOKEN_VARIABLE, WRITE_TOKEN_VARIABLE))
        return cls(host, *(token.strip() or None for token in tokens))

    def __post_init__(self) -> None:
        if not self.token and not is_loopback(self.host):
            raise HeliocastError(
                f"host={self.host} can be reached from other machines, so it needs a token. Put a "
                f"long random text in the environment variable {TOKEN_VARIABLE}, or leave out host."
            )
        # A browser that has shown the page sends its password with any web page's request.
        if self.token and self.token == self.write_token:
            raise HeliocastError(
                f"{WRITE_TOKEN_VARIABLE} is the same as {TOKEN_VARIABLE}, so whoever may read "
                "could write. Give it a random text of its own."
            )
        for name, token in {
            TOKEN_VARIABLE: self.token,
            WRITE_TOKEN_VARIABLE: self.write_token,
        }.items():
            if token and len(token) < MIN_TOKEN_LENGTH:
                log.warning("Warning: so short a %s is easy to guess.", name)

    def refusal(self, request: Request) -> Response | None:
        """The reply that refuses this request, or None if it may pass."""
        headers = request.headers
        # A web page can make a browser call 127.0.0.1 under the page's own name (DNS rebinding).
        if is_loopback(self.host) and not is_loopback(_requested_host(headers)):
            return _refuse(400, "The Host header must be localhost or a loopback address.")
        if self.write_token and request.method == "POST":
            if _carries(request, self.write_token):
                return None
            return _refuse(401, f"Give {WRITE_TOKEN_VARIABLE} as 'Authorization: Bearer'.")
        if self.token and not _carries(request, self.token):
            reply = _refuse(401, "Give the token as 'Authorization: Bearer', or as the password.")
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

        respond = self.app
        if scope["type"] != "lifespan":
            respond = self.access.refusal(Request(scope)) or self.app
        await respond(scope, receive, send_with_headers)


def is_loopback(host: str) -> bool:
    """Whether this name or address can be reached from this machine alone."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _requested_host(headers: Headers) -> str:
    """The name or address in the Host header, without its port."""
    match = HOST_HEADER.fullmatch(headers.get("host", ""))
    if match is None:
        return ""
    return match["ipv6"] or match["name"]


def _carries(request: Request, token: str) -> bool:
    return hmac.compare_digest(_offered_token(request), token.encode())


def _offered_token(request: Request) -> bytes:
    """A bearer token, the password that a browser has asked its user for, or Solcast's key."""
    is_solcasts = f"{request.scope['path']}/".startswith(f"{SOLCAST_ROUTES}/")
    if is_solcasts and "api_key" in request.query_params:
        return request.query_params["api_key"].encode()
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return value.strip().encode("latin-1")
    if scheme.lower() != "basic":
        return b""
    try:
        _, _, password = base64.b64decode(value).partition(b":")
        return password
    except ValueError:
        return b""


def _refuse(status: int, detail: str) -> Response:
    return Response(json.dumps({"detail": detail}), status, media_type="application/json")


class Redactor:
    """Call it with a message, and it replaces each absolute path by `[file]`.

    Args:
        known: Paths to hide even if they are relative, or hold spaces.
    """

    def __init__(self, known: Iterable[str | Path | None]) -> None:
        texts: set[str] = set()
        for path in map(Path, filter(None, known)):
            absolute = path.expanduser().absolute()
            texts.update(map(str, [absolute, *absolute.parents[:-1]]))
            # A bare word such as `model` is left alone, since it would also match in a sentence.
            if path.suffix or len(path.parts) > 1:
                texts.add(str(path))
            if path.suffix:
                texts.add(path.name)
        longest_first = sorted(texts, key=len, reverse=True)
        starts = [rf"(?<!\w){re.escape(text)}" for text in longest_first]
        any_start = "|".join([*starts, START_OF_ABSOLUTE_PATH])
        self._pattern = re.compile(f"(?:{any_start}){REST_OF_WORD}")

    def __call__(self, message: str) -> str:
        return self._pattern.sub(HIDDEN, message)
