"""Run a grid's cells on Ray. The driver keeps the run folders, so nodes share no disk."""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from shsodm_garage.errors import UserError
from shsodm_garage.grids.grid import Cell
from shsodm_garage.grids.ray_session import ray_session
from shsodm_garage.grids.scheduler import Outcome
from shsodm_garage.grids.segments import Needs, bring_back, next_segment, pack, run_segment

# A run travels in segments of this many steps, so a lost node or driver costs one segment at most.
SEGMENT_STEPS = 1_000_000
MAX_FRUITLESS_SEGMENTS = 4  # In a row. Ray gives a task whose worker dies as many tries.
# An autoscaler adds nodes only for work that is queued, so queue twice what the cluster can run,
# and this many more. Queueing the whole grid would hold every run's files in Ray's memory.
BACKLOG = 8
AUTOSCALER_SECONDS = 300.0  # How long a cluster has to add a node that a run fits on.


def run_on_ray(cells: list[Cell], address: str) -> Iterator[Outcome]:
    """Yield each cell as it ends."""
    waiting = list(cells)
    live: dict[Any, tuple[Cell, Needs, ExitStack]] = {}
    fruitless: Counter[Path] = Counter()
    with ray_session(address) as ray, ExitStack() as locks:
        remote = ray.remote(max_calls=1)(
            run_segment
        )  # A fresh process for each, as on one machine.
        nodes = _Nodes(ray, patience=0 if address == "local" else AUTOSCALER_SECONDS)
        while waiting or live:
            while waiting and len(live) < 2 * ray.cluster_resources().get("CPU", 0) + BACKLOG:
                cell, lock = waiting.pop(0), locks.enter_context(ExitStack())
                try:
                    config, needs = next_segment(cell, SEGMENT_STEPS)
                    if shortfall := nodes.shortfall(needs):
                        raise UserError(shortfall)
                    lock.enter_context(cell.folder.locked())
                    task = remote.options(num_cpus=needs.cpus, num_gpus=needs.gpus)
                    live[task.remote(config, pack(cell.folder))] = cell, needs, lock
                except (UserError, OSError) as error:
                    lock.close()
                    yield cell, str(error)
            for task in ray.wait(list(live), timeout=5)[0] if live else []:
                cell, _, lock = live.pop(task)
                with lock:
                    failure = _finish_segment(ray, task, cell, fruitless)
                if failure or cell.is_finished:
                    yield cell, failure
                else:
                    waiting.insert(0, cell)
            for task, (cell, needs, lock) in list(live.items()):
                if shortfall := nodes.shortfall(needs):  # Ray itself would wait for ever.
                    ray.cancel(task)
                    del live[task]
                    lock.close()
                    yield cell, shortfall


def _finish_segment(ray: Any, task: Any, cell: Cell, fruitless: Counter[Path]) -> str | None:
    """Store what the segment brought back, and return the error if the run cannot go on."""
    try:
        result = ray.get(task)
        bring_back(result, cell)
    except (ray.exceptions.RayError, OSError) as error:
        return str(error).strip().splitlines()[-1]
    path = cell.folder.path
    fruitless[path] = 0 if result.has_advanced else fruitless[path] + 1
    if fruitless[path] == MAX_FRUITLESS_SEGMENTS and not result.failure:
        return f"its worker was told to stop {MAX_FRUITLESS_SEGMENTS} times before it could train"
    return result.failure


class _Nodes:
    """Watches for needs that no node can meet, however long a run waits for its turn."""

    def __init__(self, ray: Any, patience: float) -> None:
        self._ray, self._patience = ray, patience
        self._unmet_since: dict[Needs, float] = {}

    def shortfall(self, needs: Needs) -> str | None:
        """What is lacking, once the cluster has had its time to supply it."""
        nodes = [node["Resources"] for node in self._ray.nodes() if node["Alive"]]
        offers = {Needs(int(node.get("CPU", 0)), int(node.get("GPU", 0))) for node in nodes}
        if any(offer.cpus >= needs.cpus and offer.gpus >= needs.gpus for offer in offers):
            self._unmet_since.pop(needs, None)
            return None
        message = (
            f"no Ray node has {needs}, which --workers and --device ask for "
            f"(the nodes have {'; '.join(map(str, sorted(offers))) or 'gone'})"
        )
        if self._patience and needs not in self._unmet_since:
            print(f"{message}: waiting {self._patience:g} s for one to join", file=sys.stderr)
        since = self._unmet_since.setdefault(needs, time.monotonic())
        return message if time.monotonic() - since >= self._patience else None
