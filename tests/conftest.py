import gc
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# A shell starts background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

# These start first, so that no worker is left with one of them when the others have finished.
SLOW_FILES = ("test_guides.py", "test_launchers.py", "test_resume.py", "test_ddp.py")
ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000


def pytest_configure(config):
    config.addinivalue_line("markers", "fresh_hydra: composes each config anew, as a user's does")
    gc.set_threshold(ALLOCATIONS_BETWEEN_COLLECTIONS)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests go to one worker, which then makes their shared fixtures once."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))
    items.sort(key=lambda item: item.path.name not in SLOW_FILES)


def pytest_collection_finish():
    """The libraries are imported by now. Searching their objects for garbage is slow, and vain."""
    gc.freeze()


@pytest.fixture(scope="module", autouse=True)
def shared_hydra(request):
    """Where Hydra is in use, its work is shared between tests."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        if "hydra" in sys.modules and not request.node.get_closest_marker("fresh_hydra"):
            from composing import share_composers

            share_composers(monkeypatch)
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real measurements and reference answers beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the reference data in ../shared")
    return folder
