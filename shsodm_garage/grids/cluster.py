"""Run a grid's cells on Ray. The driver keeps the run folders, so nodes share no disk."""

import logging
import math
import os
import site
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from threading import Event
from types import ModuleType
from typing import Any

from shsodm_garage.errors import UserError
from shsodm_garage.grids.grid import Cell
from shsodm_garage.grids.scheduler import Outcome, schedule
from shsodm_garage.grids.segments import Needs, bring_back, next_segment, pack, run_segment
from shsodm_garage.store.folder import PROGRESS

MAX_FRUITLESS_SEGMENTS = 4  # In a row. Ray gives a task whose worker dies as many tries.
# An autoscaler adds nodes only for work that is queued, so queue twice what the cluster can run,
# and this many more. Queueing the whole grid would hold every run's files in Ray's memory.
BACKLOG = 8
AUTOSCALER_SECONDS = 300.0  # How long a cluster has to add a node that a run fits on.


def run_on_ray(cells: list[Cell], address: str) -> Iterator[Outcome]:
    """Yield each cell as it ends. The address "local" starts a private cluster on loopback."""
    with _connected(address) as ray:
        run = partial(_follow, ray, 0 if address == "local" else AUTOSCALER_SECONDS)
        yield from schedule(cells, run, lambda: 2 * ray.cluster_resources().get("CPU", 0) + BACKLOG)


def _follow(ray: ModuleType, patience: float, cell: Cell, stop: Event) -> None:
    remote = ray.remote(max_calls=1)(run_segment)  # A fresh process for each.
    fruitless = 0
    with cell.folder.locked():
        while not cell.is_finished:
            config, needs = next_segment(cell)
            reserved = remote.options(num_cpus=needs["CPU"], num_gpus=needs["GPU"])
            task = reserved.remote(config, pack(cell.folder))
            try:
                _wait(ray, task, needs, patience, stop)
                changed, failure = ray.get(task)
            except (UserError, ray.exceptions.RayError) as error:
                ray.cancel(task)
                raise UserError(str(error).strip().splitlines()[-1]) from None
            bring_back(changed, cell)
            fruitless = 0 if changed.get(PROGRESS) else fruitless + 1
            if failure or fruitless == MAX_FRUITLESS_SEGMENTS:
                raise UserError(failure or f"stopped {fruitless} times before it could train")


def _wait(ray: ModuleType, task: object, needs: Needs, patience: float, stop: Event) -> None:
    """Ray itself would wait for ever on a task that fits no node."""
    lack = "no Ray node has {CPU} CPU and {GPU} GPU, which --workers and --device ask for"
    deadline = math.inf
    while not ray.wait([task], timeout=3)[0]:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        if any(all(node.get(kind, 0) >= needs[kind] for kind in needs) for node in nodes):
            deadline = math.inf
        elif deadline == math.inf:
            deadline = time.monotonic() + patience
            if patience:
                print(f"{lack.format(**needs)}: waiting {patience:g} s for one", file=sys.stderr)
        if stop.is_set() or time.monotonic() >= deadline:
            raise UserError("stopped" if stop.is_set() else lack.format(**needs))


@contextmanager
def _connected(address: str) -> Iterator[ModuleType]:
    with tempfile.TemporaryDirectory() as home, ExitStack() as stack:
        variables = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_AUTO_CONNECT": "0"}
        options: dict[str, Any] = {}
        if address == "local":
            # Even with usage reporting off, Ray asks cloud metadata servers which cloud it is on,
            # unless its home folder holds this file.
            Path(home, "ray_bootstrap_config.yaml").write_text("{}")
            variables |= {"HOME": home, "PYTHONUSERBASE": site.getuserbase()}
            variables["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # On Linux too: loopback only.
            variables["RAY_worker_niceness"] = "0"
            options = {"include_dashboard": False, "_node_ip_address": "127.0.0.1"}
        before = {name: os.environ[name] for name in variables.keys() & os.environ.keys()}
        os.environ.update(variables)
        try:
            import ray

            ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
        except ImportError:
            raise UserError("--ray-address needs Ray: install the `ray` extra") from None
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise UserError(f"cannot reach Ray at {address}: {error}") from None
        finally:
            for name in variables:
                del os.environ[name]
            os.environ.update(before)
        stack.callback(ray.shutdown)
        yield ray
