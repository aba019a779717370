"""Taking commands from the manual, and running the service as its reader would."""

import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import httpx

ROOT = Path(__file__).parents[2]


def blocks(page):
    """The language and the text of each code block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def block_with(page, text):
    return next(block for _, block in blocks(page) if text in block)


@contextmanager
def serving(words, ready=True):
    """A client of `heliocast serve`, which must then stop cleanly on SIGTERM.

    With `ready`, it comes once every site has had its first attempt at a forecast.
    """
    command = [sys.executable, "-m", "heliocast", *words, "port=0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().split()[-1]
            assert address.startswith("http://127.0.0.1:")
            with httpx.Client(base_url=address, trust_env=False, timeout=60) as client:
                while ready and "on its way" in client.get("/health").text:
                    time.sleep(0.1)
                yield client
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0
        finally:
            process.kill()
