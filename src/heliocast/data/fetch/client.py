"""The HTTP client for downloads, with timeouts, retries and rate limits.

`Client.get` returns a reply's body, or raises an error that says what to do. An API key or a
token never appears in a message or a log.
"""

import json
import logging
import os
import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from itertools import count
from typing import Any, Self
from urllib.parse import quote_plus

import httpx
import pandas as pd

from heliocast.core.clock import HOUR, MINUTE, format_duration
from heliocast.core.errors import HeliocastError

log = logging.getLogger(__name__)

TIMEOUT = 20.0  # seconds without any data from the server
MAX_TRANSFER_SECONDS = 600.0
MAX_REPLY_BYTES = 2**26
MAX_REASON = 200  # characters of a server's reason that are shown
RETRY_STATUSES = (429, 500, 502, 503, 504)
BUSY_WAITS = (2, 4, 8, 16, 32)  # seconds; together they outlast a limit per minute
OFFLINE_WAITS = (1, 2)  # seconds before each new attempt, when there was no reply
MAX_RETRY_AFTER = 300.0  # seconds; a server that asks for a longer wait is not waited for
# The environment variables that httpx obeys. Those of proxies may also be in lower case.
PROXY_VARIABLES = ("ALL_PROXY", "HTTPS_PROXY", "HTTP_PROXY")
CERTIFICATE_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR")


def _utc_now() -> pd.Timestamp:
    return pd.Timestamp.now("UTC")


@dataclass(frozen=True)
class Clock:
    """`now` gives the time in UTC, and `sleep` waits for some seconds."""

    now: Callable[[], pd.Timestamp] = _utc_now
    sleep: Callable[[float], Any] = time.sleep


@dataclass(frozen=True)
class Limit:
    """At most `requests` in any `period`."""

    requests: int
    period: pd.Timedelta


class RefusedError(HeliocastError):
    """The server answered with an error."""

    def __init__(self, host: str, status: int, reason: str, advice: str = "") -> None:
        super().__init__(f"{host} answered with status {status}: {reason}. {advice}".strip())
        self.status = status
        self.reason = reason


def _hide_key(record: logging.LogRecord) -> bool:
    """A logging filter that blanks the API key in a URL."""
    record.msg = re.sub(r"apikey=[^&\s]+", "apikey=***", record.getMessage())
    record.args = ()
    return True


logging.getLogger("httpx").addFilter(_hide_key)  # it logs each request's whole URL


def parse_url(url: str) -> httpx.URL:
    """The address that `url=` gives, which must be of a web server and have no query."""
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host or parsed.query:
        # The address is not repeated, because it may hold a key.
        raise HeliocastError(
            "url= must be a server's address with no query, such as url=http://localhost:8080."
        )
    return parsed


def _open_connection(follow_redirects: bool) -> httpx.Client:
    """An httpx client. A setting in the environment that it cannot use is named, but not shown."""
    try:
        return httpx.Client(
            timeout=TIMEOUT, follow_redirects=follow_redirects, headers={"User-Agent": "heliocast"}
        )
    except ImportError:
        raise HeliocastError(
            f"{_variables_set(PROXY_VARIABLES, 'socks')} names a SOCKS proxy, which needs "
            "pip install 'httpx[socks]'. Install that, or unset the variable."
        ) from None
    except OSError as error:
        raise HeliocastError(
            f"Cannot load the certificates that {_variables_set(CERTIFICATE_VARIABLES)} names: "
            f"{error.strerror or error}. Correct the variable, or unset it."
        ) from None
    except (httpx.InvalidURL, ValueError):
        raise HeliocastError(
            f"Cannot read the addresses in {_variables_set([*PROXY_VARIABLES, 'NO_PROXY'])}. Write "
            "a proxy as http://HOST:PORT, and an IPv6 address in NO_PROXY without brackets, as ::1."
        ) from None


def _variables_set(names: Sequence[str], containing: str = "") -> str:
    """For a message: those of these environment variables that are set, and contain that text."""
    found = [
        name
        for name, value in os.environ.items()
        if name.upper() in names and value and containing in value.lower()
    ]
    return " or ".join(sorted(found)) or "the system's configuration"


class Client:
    """One connection for a series of requests.

    Args:
        limits: The client waits, so as to keep within each of these.
        api_key: It is sent as the parameter `apikey`.
        bearer: A token, which is sent in the header `Authorization`.
    """

    def __init__(
        self, clock: Clock, limits: Sequence[Limit] = (), api_key: str = "", bearer: str = ""
    ) -> None:
        self.clock = clock
        self._limits = limits
        self._api_key = api_key
        self._secret = api_key or bearer
        self._sent: list[pd.Timestamp] = []
        # A redirect could carry the key to another host.
        self._http = _open_connection(follow_redirects=not self._secret)
        if bearer:
            self._http.headers["Authorization"] = f"Bearer {bearer}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._http.close()

    def get(
        self, url: httpx.URL, parameters: Mapping[str, Any] | None = None, content: Any = None
    ) -> bytes:
        """The body of a successful reply. A busy or unreachable server is tried a few more times.

        Any `content` is sent as JSON in a POST request, in place of a GET.
        """
        host = url.netloc.decode()
        query = dict(parameters or {})
        if self._api_key:
            query["apikey"] = self._api_key
        for attempt in count():
            self._wait_for_rate_limits()
            try:
                response, body = self._request(url, query, content)
            except httpx.HTTPError as error:
                cause = self.fit_to_show(str(error)) or type(error).__name__
                if attempt >= len(OFFLINE_WAITS):
                    raise HeliocastError(
                        f"No reply from {host}: {cause}. Check the connection, and fetch again."
                    ) from None
                wait: float = OFFLINE_WAITS[attempt]
            else:
                if response.is_success:
                    break
                cause = self.fit_to_show(_reason(response, body))
                wait = self._wait_or_raise(response, host, cause, attempt)
            log.info("%s: %s. Trying again in %.0f s.", host, cause, wait)
            self.clock.sleep(wait)
        return body

    def _request(
        self, url: httpx.URL, query: Mapping[str, Any], content: Any
    ) -> tuple[httpx.Response, bytes]:
        """One attempt, which is given up if the reply is too long or too slow."""
        deadline = time.monotonic() + MAX_TRANSFER_SECONDS
        body = bytearray()
        method = "GET" if content is None else "POST"
        with self._http.stream(method, url, params=query, json=content) as response:
            for chunk in response.iter_bytes():
                body += chunk
                if len(body) > MAX_REPLY_BYTES or time.monotonic() > deadline:
                    raise HeliocastError(f"The reply of {url.host} does not end. Check url=.")
        return response, bytes(body)

    def _wait_or_raise(
        self, response: httpx.Response, host: str, reason: str, attempt: int
    ) -> float:
        """The seconds to wait before asking again. It raises if asking again is of no use."""
        status = response.status_code
        if status not in RETRY_STATUSES:
            raise RefusedError(host, status, reason)
        asked = self._retry_after(response)
        if asked > MAX_RETRY_AFTER:
            advice = f"Fetch again in {asked / 60:.0f} minutes; nothing is lost."
            raise RefusedError(host, status, reason, advice)
        is_long_limit = (
            status == httpx.codes.TOO_MANY_REQUESTS
            and not asked
            and re.match("(?i)hourly|daily", reason)
        )
        if attempt >= len(BUSY_WAITS) or is_long_limit:
            raise RefusedError(host, status, reason, "Fetch again later; nothing is lost.")
        return max(asked, BUSY_WAITS[attempt])

    def _retry_after(self, response: httpx.Response) -> float:
        """Seconds, from a header that gives them or a date; 0 without one."""
        value = response.headers.get("Retry-After", "").strip()
        if re.fullmatch(r"\d{1,9}(\.\d+)?", value):
            return float(value)
        try:
            return max(0.0, parsedate_to_datetime(value).timestamp() - self.clock.now().timestamp())
        except (ValueError, OverflowError):
            return 0.0

    def _wait_for_rate_limits(self) -> None:
        """Wait until one more request is within all limits, and count it."""
        for limit in self._limits:
            if len(self._sent) < limit.requests:
                continue
            wait = self._sent[-limit.requests] + limit.period - self.clock.now()
            if wait > HOUR:
                raise HeliocastError(
                    f"Stopped at the service's limit of {limit.requests:,} requests in "
                    f"{format_duration(limit.period)}. Run the same command tomorrow to go on."
                )
            if wait > MINUTE:
                log.warning(
                    "Waiting %.0f minutes, to keep within the service's limit of %d requests in "
                    "%s. You can also stop, and run the same command later.",
                    wait / MINUTE,
                    limit.requests,
                    format_duration(limit.period),
                )
            if wait > pd.Timedelta(0):
                self.clock.sleep(wait.total_seconds())
        self._sent.append(self.clock.now())

    def fit_to_show(self, text: str) -> str:
        """A server's words for a message: short, printable and without the key or token."""
        if self._secret:
            text = text.replace(self._secret, "***").replace(quote_plus(self._secret), "***")
        return "".join(filter(str.isprintable, text))[:MAX_REASON].rstrip(".")


def _reason(response: httpx.Response, body: bytes) -> str:
    """Why the server refused: the `reason` in its JSON, or else the name of its status."""
    try:
        return str(json.loads(body)["reason"])
    except (ValueError, TypeError, KeyError):
        return response.reason_phrase or "no reason given"
