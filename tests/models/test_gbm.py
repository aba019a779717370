import sys

import pytest

from heliocast.core.errors import HeliocastError
from heliocast.models.registry import model_class


def test_a_missing_openmp_library_gives_the_command_that_installs_it(tmp_path, monkeypatch):
    (tmp_path / "lightgbm.py").write_text("raise OSError('Library not loaded: libomp.dylib')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("lightgbm", "heliocast.models.gbm"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    with pytest.raises(HeliocastError, match=r"brew install libomp.*libomp\.dylib"):
        model_class({"kind": "gbm"})
