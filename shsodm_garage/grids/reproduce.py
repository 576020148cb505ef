"""Check a grid, show its plan, and run what is not finished."""

from collections import Counter

from shsodm_garage.errors import UserError
from shsodm_garage.grids.cluster import run_on_ray
from shsodm_garage.grids.grid import Cell
from shsodm_garage.grids.scheduler import run_locally
from shsodm_garage.runs import machine
from shsodm_garage.runs.build import build


def reproduce(
    cells: list[Cell],
    jobs: int | None = None,
    ray_address: str | None = None,
    dry_run: bool = False,
) -> list[Cell]:
    """Run the unfinished cells, `jobs` at a time; return the ones that failed."""
    todo = []
    failed = []
    for cell in cells:
        try:
            todo += [] if cell.is_finished else [cell]
        except UserError as error:
            print(f"cannot run: {error}")
            failed.append(cell)
    workers = max((cell.config.workers for cell in todo), default=1)
    jobs = max(1, min(jobs or machine.usable_cores() // workers, len(todo)))
    if jobs > 1:  # Each run would open a CUDA context of its own, and queue for the one GPU.
        todo = [_on_cpu(cell) if cell.config.device == "auto" else cell for cell in todo]
    # One seed stands for the rest. Under Ray the nodes' devices and memory are not ours.
    for cell in {cell.folder.path.parent: cell for cell in todo}.values():
        config = _on_cpu(cell).config if ray_address else cell.config
        build(config, concurrent_runs=0 if ray_address else jobs).env.close()
    print(plan(cells, todo, len(failed), None if ray_address else jobs), flush=True)
    if dry_run or not todo:
        return failed

    outcomes = run_on_ray(todo, ray_address) if ray_address else run_locally(todo, jobs)
    for count, (cell, failure) in enumerate(outcomes, 1):
        status = f"FAILED: {failure}" if failure else "finished"
        print(f"[{count}/{len(todo)}] {cell.folder.path} {status}", flush=True)
        failed += [cell] if failure else []
    return failed


def _on_cpu(cell: Cell) -> Cell:
    return cell._replace(config=cell.config.model_copy(update={"device": "cpu"}))


def plan(cells: list[Cell], todo: list[Cell], unusable: int, jobs: int | None) -> str:
    """What is left to run, and about how long it will take."""
    groups = Counter((cell.folder.path.parent, cell.config.steps) for cell in cells)
    left = Counter(cell.folder.path.parent for cell in todo)
    width = max((len(str(path)) for path, _ in groups), default=0)
    lines = [
        f"{path!s:{width}}  {count} × {steps:,} steps, {left[path]} to run"
        for (path, steps), count in groups.items()
    ]
    seconds = [cell.seconds_left() for cell in todo]
    started = sum(cell.folder.exists for cell in todo)
    lines.append(
        f"{len(cells)} runs: {len(cells) - len(todo) - unusable} finished, {started} to resume, "
        f"{len(todo) - started} to start."
    )
    if todo and jobs:
        estimate = max(sum(seconds) / jobs, *seconds)
        lines.append(f"Estimated time: about {_duration(estimate)}, {jobs} at a time.")
    elif todo:
        lines.append(f"Estimated time: about {_duration(sum(seconds))}, divided by Ray's cores.")
    return "\n".join(lines)


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:.1f} hours" if seconds > 5400 else f"{max(1, round(seconds / 60))} min"
