"""Jobs through submitit, on Slurm or on this machine.

The `launch` of Hydra's submitit launcher gives up on a whole batch at its first lost job. So we
submit that launcher, which is also what runs on the node, and follow each job ourselves.
"""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import submitit
from hydra.core.singleton import Singleton
from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf
from submitit.core.utils import UncompletedJobError


def submit(
    launcher: Any, cluster: str, overrides: Sequence[list[str]], numbers: Sequence[int]
) -> list[submitit.Job]:
    """Submit one job array. `cluster` is `local` or `slurm`."""
    general = {field.name for field in fields(BaseQueueConf)}
    keys = {
        key if key in general else f"{cluster}_{key}": value
        for key, value in launcher.params.items()
    }
    folder, requeues = keys.pop("submitit_folder"), f"{cluster}_max_num_timeout"
    at_start = {requeues: keys.pop(requeues)} if requeues in keys else {}
    executor = submitit.AutoExecutor(folder, cluster, **at_start)
    executor.update_parameters(**keys)
    sweep = launcher.config.hydra.sweep
    Path(sweep.dir).mkdir(parents=True, exist_ok=True)
    if "mode" in sweep:
        Path(sweep.dir).chmod(int(str(sweep.mode), 8))
    state = Singleton.get_state()
    with executor.batch():
        return [
            executor.submit(launcher, words, "hydra.sweep.dir", number, str(number), state)
            for words, number in zip(overrides, numbers, strict=True)
        ]


def wait_for(job: submitit.Job) -> str:
    """Wait for the job's end. Gives the cause to record, should it have left no record of that."""
    try:
        return job.task(0).result().return_value
    except UncompletedJobError:
        return f"It ran out of time or memory, or was cancelled. See {job.paths.stderr}."
