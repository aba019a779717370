"""The service as a process: a socket, the threads that work to schedule, and a clean stop."""

import logging
import signal
import socket
import threading
from collections.abc import Callable
from contextlib import closing, suppress

import uvicorn

from heliocast.core.errors import HeliocastError
from heliocast.service.access import Access
from heliocast.service.replies import Views
from heliocast.service.routes import build_app
from heliocast.service.schedule import Service

log = logging.getLogger(__name__)

TICK_SECONDS = 1.0
FAULT_SECONDS = 60.0
STOP_SECONDS = 3


class StoppingError(Exception):
    """Ends a wait between two downloads."""


def listen(host: str, port: int) -> socket.socket:
    """Port 0 takes any free one."""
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


def serve(views: Views, access: Access, listener: socket.socket) -> None:
    """Run in the main thread until SIGTERM or Ctrl-C."""
    service = views.service
    config = uvicorn.Config(
        build_app(views, access),
        log_level="warning",
        lifespan="off",
        ws="none",
        server_header=False,
        timeout_graceful_shutdown=STOP_SECONDS,
    )
    server = uvicorn.Server(config)

    def stop(*_: object) -> None:
        server.should_exit = True
        service.stopping.set()

    handler = signal.signal(signal.SIGTERM, stop)
    issuing = threading.Thread(target=_repeat, args=(service.tick, service), daemon=True)
    try:
        with closing(listener):
            if not any(state.forecast for state in service.states.values()):
                with suppress(StoppingError):  # there is nothing to serve meanwhile
                    if service.fetcher:
                        service.fetcher.tick()
                    service.tick()
            issuing.start()
            if service.fetcher:  # apart, so that a slow download delays no forecast
                work = (service.fetcher.tick, service)
                threading.Thread(target=_repeat, args=work, daemon=True).start()
            host, port = f"[{access.host}]" if ":" in access.host else access.host, _port(listener)
            print(f"The status page is at http://{host}:{port}/", flush=True)
            server.run([listener])
    finally:
        service.stopping.set()
        if issuing.is_alive():
            issuing.join()  # it finishes the site at hand, and archives what it has issued
        if service.retrainer:
            service.retrainer.close()
        signal.signal(signal.SIGTERM, handler)
    log.info("Stopped.")


def interruptible_sleep(service: Service) -> Callable[[float], None]:
    def sleep(seconds: float) -> None:
        if service.stopping.wait(seconds):
            raise StoppingError

    return sleep


def _repeat(work: Callable[[], None], service: Service) -> None:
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


def _port(listener: socket.socket) -> int:
    return listener.getsockname()[1]
