"""The command as a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

SAVED = Path(__file__).parents[1] / "saved"


def test_output_survives_a_narrow_encoding():
    words = [sys.executable, "-m", "heliocast", "predict", f"run={SAVED / 'cliper'}"]
    done = subprocess.run(
        [*words, f"data.path={SAVED / 'site.csv'}"],
        env=os.environ | {"PYTHONIOENCODING": "cp1250"},
        capture_output=True,
        check=False,
    )
    assert done.returncode == 0 and b"W/m" in done.stdout
