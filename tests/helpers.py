import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

from shsodm_garage.settings.resolve import resolve
from shsodm_garage.store.folder import RunFolder
from tests.tasks import TARGET

ROOT = Path(__file__).parents[1]
ALGORITHMS = ["shsodm", "vr-shsodm", "scrn", "vr-scrn", "trpo", "vpg", "ppo"]
TINY = {"env": TARGET, "steps": 1000, "batch_size": 200, "hidden_sizes": [8], "device": "cpu"}
SMALL_CRITIC = {
    "critic_hidden_sizes": (32, 32),
    "critic_learning_rate": 1e-2,
    "critic_updates": 8,
    "critic_minibatch_size": 64,
    "round_steps": 100,
    "warmup_steps": 0,
    "step_states": 200,
}


def tiny_config(**overrides):
    return resolve(**{**TINY, **overrides})


def results(path):
    """progress.csv without its clock readings."""
    rows = RunFolder(path).read_progress()
    return [{k: v for k, v in row.items() if not k.startswith("Time/")} for row in rows]


def start(*arguments, **options):
    """Python with these arguments, in a process that can import the tests' tasks."""
    paths = [str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(paths)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
