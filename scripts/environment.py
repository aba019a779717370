"""Set up `.venv` in the checkout with the tested versions. It needs only the standard library."""

import hashlib
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def enter_environment(dev: bool = False) -> None:
    """Return where Heliocast is installed; from anywhere else, run this command in `.venv`.

    `dev` adds the tools for tests, and always uses `.venv`.
    """
    inside = Path(sys.prefix).resolve() == VENV.resolve()
    if not dev and find_spec("heliocast"):
        return
    installed = install(dev)
    if inside and not installed:
        return
    command = [str(PYTHON), *sys.argv]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(PYTHON, command)


def install(dev: bool) -> bool:
    """Install unless that is done for these requirements, and say whether it was needed."""
    recipe = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    digest = hashlib.sha256(recipe + bytes(ROOT)).hexdigest()
    stamp = VENV / "installed.txt"
    if stamp.exists() and stamp.read_text() in (f"{digest} dev=True", f"{digest} dev={dev}"):
        return False
    if not (3, 11) <= sys.version_info[:2] <= (3, 13):
        sys.exit("Heliocast needs Python 3.11, 3.12 or 3.13. Run this with one of those.")
    print(f"Setting up {VENV}. This takes a few minutes, once.", file=sys.stderr, flush=True)
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    try:
        if not PYTHON.with_name("pip" + PYTHON.suffix).exists():
            subprocess.run([sys.executable, "-m", "venv", VENV], check=True)
        package = ".[dev]" if dev else "."
        pip += ["--no-compile", "-c", "constraints.txt"]
        subprocess.run([*pip, "-e", package], cwd=ROOT, check=True)
    except subprocess.CalledProcessError:
        sys.exit("The set-up failed, for the reason above. Fix that, and run this again.")
    # On every core, where pip would use one. A few of the libraries' files never compile.
    subprocess.run([PYTHON, "-m", "compileall", "-qq", "-j0", VENV, ROOT / "src"], check=False)
    stamp.write_text(f"{digest} dev={dev}")
    return True
