"""The service as a process: a socket, the threads that work to schedule, and a clean stop."""

import asyncio
import logging
import signal
import socket
import threading
from collections.abc import Callable
from contextlib import closing

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from heliocast.core.errors import HeliocastError
from heliocast.service.access import Access
from heliocast.service.replies import Views
from heliocast.service.routes import build_app
from heliocast.service.schedule import Service

log = logging.getLogger(__name__)

TICK_SECONDS = 1.0
FAULT_SECONDS = 60.0  # the pause after a fault of Heliocast's own
STOP_SECONDS = 3  # a stop waits this long for replies that are under way
REQUEST_SECONDS = 10.0  # a connection is closed if it brings no whole request in this time
# These keep the open sockets within the usual limit of 1,024 files.
MAX_CONNECTIONS = 256
BACKLOG = 128


class StoppingError(Exception):
    """Raised in a fetcher that is waiting between two downloads, when the service stops."""


class Connection(H11Protocol):
    """An HTTP connection that is closed if it stays idle, or if newer ones need its place.

    Uvicorn's own timeout starts only after a reply, and any byte resets it.
    """

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._start_waiting()
        open_ones = [each for each in self.connections if not each.transport.is_closing()]
        if len(open_ones) > MAX_CONNECTIONS:
            idle = [each for each in open_ones if isinstance(each, Connection) and each.is_idle]
            min(idle, key=lambda each: each.deadline_timer.when()).transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.deadline_timer.cancel()
        super().connection_lost(exc)

    def on_response_complete(self) -> None:
        self.deadline_timer.cancel()
        self._start_waiting()
        super().on_response_complete()

    @property
    def is_idle(self) -> bool:
        """Whether it is waiting for a request, or for the rest of one."""
        return self.cycle is None or self.cycle.response_complete or self.cycle.more_body

    def _start_waiting(self) -> None:
        self.deadline_timer = self.loop.call_later(REQUEST_SECONDS, self._close_if_idle)

    def _close_if_idle(self) -> None:
        if self.is_idle:
            self.transport.close()


def listen(host: str, port: int) -> socket.socket:
    """A socket that listens on this address. Port 0 takes any free one."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except (OSError, TypeError, ValueError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise HeliocastError(
            f"Cannot listen on {host}, port {port}: {cause}. Choose another port= or host=."
        ) from None
    # Connections inherit this. Without it, each reply on an open connection waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def http_server(app: ASGIApp) -> uvicorn.Server:
    """The server of an application, to be run on sockets from `listen`."""
    config = uvicorn.Config(
        app,
        http=Connection,
        backlog=BACKLOG,
        log_level="warning",
        lifespan="off",
        ws="none",
        server_header=False,
        timeout_graceful_shutdown=STOP_SECONDS,
    )
    return uvicorn.Server(config)


def serve(views: Views, access: Access, listener: socket.socket) -> None:
    """Answer requests in the main thread until SIGTERM or Ctrl-C.

    Issuing has a thread of its own, and so has each fetcher. So requests are answered from the
    start, and a slow download delays no forecast.
    """
    service = views.service
    server = http_server(build_app(views, access))

    def stop(*_: object) -> None:
        server.should_exit = True
        service.stopping.set()

    earlier_handler = signal.signal(signal.SIGTERM, stop)
    for fetcher in service.fetchers:
        _start_repeating(fetcher.tick, service)
    issuing = _start_repeating(service.tick, service)
    try:
        with closing(listener):
            host = f"[{access.host}]" if ":" in access.host else access.host
            print(f"The status page is at http://{host}:{listener.getsockname()[1]}/", flush=True)
            server.run([listener])
    finally:
        service.stopping.set()
        issuing.join()  # it finishes the site at hand, and archives what it has issued
        if service.retrainer:
            service.retrainer.close()
        signal.signal(signal.SIGTERM, earlier_handler)
    log.info("Stopped.")


def interruptible_sleep(service: Service) -> Callable[[float], None]:
    """A fetcher's way to wait, which raises `StoppingError` once the service stops."""

    def sleep(seconds: float) -> None:
        if service.stopping.wait(seconds):
            raise StoppingError

    return sleep


def _start_repeating(work: Callable[[], None], service: Service) -> threading.Thread:
    """Call `work` in a new thread, every second until the service stops."""

    def repeat() -> None:
        pause = 0.0
        while not service.stopping.wait(pause):
            try:
                work()
                pause = TICK_SECONDS
            except StoppingError:
                return
            except Exception:  # a thread that ended would leave the service stale for good
                log.exception("A fault in Heliocast. The service goes on.")
                pause = FAULT_SECONDS

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    return thread
