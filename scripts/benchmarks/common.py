"""What the benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import median
from tempfile import TemporaryFile
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
ONE_THREAD = {"OMP_NUM_THREADS": "1"}
EVERY_CORE = {"OMP_NUM_THREADS": ""}
# Without these, glibc hands large arrays back to the system, and a fleet's run pays for that.
KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": "1000000000", "MALLOC_MMAP_THRESHOLD_": "1000000000"}
PEERS = ["torch==2.13.0", "statsforecast", "neuralforecast", "pvlib"]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    return median(seconds(work) for _ in range(repeats))


def side_by_side(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The median time of each, taken in turns so that a busy spell falls on all alike."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [median(times) for times in zip(*rounds, strict=True)]


def command(*words: object, env: Mapping[str, str] | None = None) -> str:
    """Run a command to its end with these further variables, and give what it printed."""
    done = subprocess.run(
        [*map(str, words)],
        capture_output=True,
        text=True,
        check=False,
        env=os.environ | dict(env or {}),
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, words))} failed:\n{done.stderr[-3000:]}")
    return done.stdout


def heliocast(*words: object, env: Mapping[str, str] | None = None) -> str:
    """Run `heliocast` as a whole process."""
    return command(sys.executable, "-m", "heliocast", *words, env=env)


class Cost(NamedTuple):
    """What a process took. `gigabytes` is its peak memory."""

    seconds: float
    cpu_seconds: float
    gigabytes: float


def cost_of(*words: object, env: Mapping[str, str] | None = None) -> Cost:
    """Run a command to its end with these further variables. An empty one is unset."""
    start = time.perf_counter()
    with TemporaryFile("w+") as output:
        variables = {key: value for key, value in (os.environ | dict(env or {})).items() if value}
        process = subprocess.Popen([*map(str, words)], stdout=output, stderr=output, env=variables)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            output.seek(0)
            raise RuntimeError(f"{' '.join(map(str, words))} failed:\n{output.read()[-3000:]}")
    cpu_seconds = usage.ru_utime + usage.ru_stime
    return Cost(time.perf_counter() - start, cpu_seconds, usage.ru_maxrss * 1024 / 1e9)


def training_cost(*words: object, env: Mapping[str, str] | None = None) -> Cost:
    """What `heliocast train` takes as a whole process."""
    return cost_of(sys.executable, "-m", "heliocast", "train", *words, env=env)


def compile_sources(*folders: object) -> None:
    """As pip does for what it installs, so that neither side of a ratio compiles as it runs."""
    command(sys.executable, "-m", "compileall", "-q", *folders)


def peers_python(packages: Sequence[str] = PEERS) -> Path:
    """Python with these packages, in the peers' own environment: statsforecast needs pandas 2."""
    folder = Path(os.environ.get("HELIOCAST_PEERS", ROOT / ".venv-peers"))
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        command(sys.executable, "-m", "venv", folder)
    command(python, "-m", "pip", "install", "--quiet", *packages)
    return python
