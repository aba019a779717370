"""Importing torch, Lightning and pvlib, which make a million objects that last."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

MANY_MODULES = 100


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Spare Python from searching those objects for garbage, both meanwhile and later."""
    modules, was_enabled = len(sys.modules), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules + MANY_MODULES:
            gc.freeze()
        if was_enabled:
            gc.enable()
