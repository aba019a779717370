"""Opening a page in the Chromium on PATH, with no network."""

import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

NAMES = ("chromium", "chromium-browser", "google-chrome")
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@contextmanager
def open_page(address, width=1200):
    """Yield a playwright page on a file or a local URL, and the list of its problems so far.

    A problem is a script error, a dialog or a request for anything outside this machine.
    """
    executable = next(filter(None, map(shutil.which, NAMES)), None)
    if executable is None:
        pytest.skip("needs Chromium on PATH")
    api = pytest.importorskip("playwright.sync_api", reason="needs playwright")
    problems = []

    def refuse(route):
        problems.append(f"request for {route.request.url}")
        route.abort()

    def dismiss(dialog):
        problems.append(f"dialog: {dialog.message}")
        dialog.dismiss()

    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=FLAGS)
        try:
            page = browser.new_page(viewport={"width": width, "height": 900})
            page.route(re.compile(r"^https?://(?!(localhost|127\.0\.0\.1)[:/])"), refuse)
            page.on("dialog", dismiss)
            page.on("pageerror", lambda error: problems.append(str(error)))
            page.on("console", lambda line: line.type == "error" and problems.append(line.text))
            page.goto(address.resolve().as_uri() if isinstance(address, Path) else address)
            yield page, problems
        finally:
            browser.close()
