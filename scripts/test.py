"""Run the tests, with their own set-up. Arguments go to pytest."""

import os
import subprocess
import sys

from environment import ROOT, enter_environment

if __name__ == "__main__":
    enter_environment(dev=True)
    # The networks are small: a process for each core beats threads.
    variables = os.environ | {"OMP_NUM_THREADS": "1"}
    workers = ["-n", str(min(os.cpu_count() or 1, 4)), "--dist", "loadgroup"]
    workers.append("--no-loadscope-reorder")  # keep the slow files first
    command = [sys.executable, "-m", "pytest", *workers, *sys.argv[1:]]
    sys.exit(subprocess.call(command, cwd=ROOT, env=variables))
