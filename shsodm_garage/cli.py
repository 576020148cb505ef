"""The `shsodm` command. Each command imports what it needs, so that `--help` is quick."""

import argparse
import gc
import importlib.util
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from shsodm_garage import __version__
from shsodm_garage.errors import Stopped, UserError
from shsodm_garage.imports import importing

Add = Callable[..., argparse.Action]
Settings = dict[str, Any]  # As typed, and not yet checked.
ALGORITHMS = "shsodm, vr-shsodm, scrn, vr-scrn, trpo, vpg, ppo, or your step rule as module:Name"
TRAIN_FLAGS = ("env", "algo", "preset", "steps", "seed", "workers", "device", "init_from")
REPORT_FLAGS = ("x", "y", "rows", "envs", "budget", "reach", "curves")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = parser().parse_args(argv)
    if os.getpid() == 1:  # In a container, where a signal with no handler is ignored.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        arguments.run(arguments)
    except (UserError, OSError) as error:
        print(f"shsodm: error: {error}", file=sys.stderr)
        return 1
    except Stopped as stop:
        print(f"shsodm: {stop}", file=sys.stderr)
        return stop.exit_code
    except KeyboardInterrupt:
        print("shsodm: interrupted", file=sys.stderr)
        return 130
    return 0


def train(arguments: argparse.Namespace) -> None:
    with _importing():
        from shsodm_garage.runs import machine, run
        from shsodm_garage.runs.saved import resolve_start

    config = resolve_start(arguments.config, **train_settings(arguments))
    machine.tune_process()
    _summarise(run.start(config, arguments.out, show_progress=True).path)


def resume(arguments: argparse.Namespace) -> None:
    with _importing():
        from shsodm_garage.runs import machine, run

    options = _settings(arguments, "env", "algo", "steps", "workers", "device")
    _find_modules(options.get("env"), options.get("algo"))
    machine.tune_process()
    run.resume(arguments.folder, **options)
    _summarise(arguments.folder)


def evaluate(arguments: argparse.Namespace) -> None:
    with _importing():
        from shsodm_garage.runs import machine, video
        from shsodm_garage.runs.evaluate import evaluate
        from shsodm_garage.runs.saved import SavedRun

    if arguments.video:
        video.check_video(arguments.video)
    options = _settings(arguments, "env", "seed", "deterministic", "best")
    _find_modules(options.get("env"))
    machine.tune_process()
    returns = evaluate(arguments.folder, episodes=arguments.episodes, **options)
    saved = SavedRun(arguments.folder)
    steps = saved.best.steps if arguments.best else saved.snapshot.steps
    if arguments.best:
        kind = "evaluation" if saved.best.is_deterministic else "epoch"
        print(f"The best {kind} returned {saved.best.score:.1f}.")
    print(
        f"Mean return {returns.mean():.1f} over {len(returns)} episodes (std {returns.std():.1f}, "
        f"min {returns.min():.1f}, max {returns.max():.1f}), for the policy at {steps:,} steps"
    )
    if arguments.video:
        video.record_video(arguments.folder, arguments.video, **options)
        print(f"Video: {arguments.video}")


def export(arguments: argparse.Namespace) -> None:
    with _importing():
        from shsodm_garage.runs.export import export

    _find_modules(arguments.env)
    print(export(arguments.folder, arguments.out, arguments.env, best=arguments.best))
    print(f"Model: {arguments.out}")


def reproduce(arguments: argparse.Namespace) -> None:
    with _importing():
        from shsodm_garage.grids.grid import Grid, safe_name, shard
        from shsodm_garage.grids.reproduce import reproduce
        from shsodm_garage.settings.resolve import parse_assignments, read_values

    envs = _items(arguments.envs)
    algos = _items(arguments.algos)
    _find_modules(*envs or (), *algos or ())
    settings = read_values(arguments.config) if arguments.config else {}
    name = safe_name(arguments.preset.lower()) + ("-quick" if arguments.quick else "")
    grid = Grid(
        out=arguments.out or Path("runs", name),
        preset=arguments.preset,
        envs=envs,
        algos=algos,
        seeds=_items(arguments.seeds),
        settings=settings | _settings(arguments, "steps", "workers", "device"),
        sweeps=parse_assignments(arguments.sweep, "--sweep"),
        quick=arguments.quick,
    )
    cells = shard(grid.cells(), arguments.shard or "1/1")
    failed = reproduce(cells, arguments.jobs, arguments.ray_address, arguments.dry_run)
    if not (arguments.dry_run or arguments.shard) and len(failed) < len(cells):
        report(parser().parse_args(["report", "--", str(grid.out)]))
    if failed:
        raise UserError(f"{len(failed)} of {len(cells)} runs failed; see above")


def report(arguments: argparse.Namespace) -> None:
    with _importing():
        from shsodm_garage.report import write_report

    first = arguments.folder
    out = arguments.out or (first.parent if first.is_file() else first) / "report"
    given = vars(arguments)
    print(write_report([first, *arguments.more], out, **{x: given[x] for x in REPORT_FLAGS}))
    print(f"Report: {out / 'index.html'}")


def migrate(arguments: argparse.Namespace) -> None:
    from shsodm_garage.store.migrate.pickles import migrate_pickles

    _find_modules(*(f"{module}:" for module in arguments.modules))
    print("\n".join(f"Converted {x}" for x in migrate_pickles(arguments.folder)) or "Up to date.")


def train_settings(arguments: argparse.Namespace) -> Settings:
    """What the flags of `add_train_flags`, and any `env`, override in the preset and --config.

    It also lets the modules that they name be found, so call it before resolving them.
    """
    from shsodm_garage.settings.yaml_reader import read_mapping
    from shsodm_garage.store.folder import PROGRESS, RECORD, SNAPSHOT

    settings = _settings(arguments, *TRAIN_FLAGS)
    named = settings
    file = arguments.config
    # A run's own config.yaml may be anyone's, so what it names the user has not.
    if file and not any(file.with_name(name).exists() for name in (RECORD, PROGRESS, SNAPSHOT)):
        named = {key.strip().lower(): value for key, value in read_mapping(file).items()} | settings
    _find_modules(named.get("env"), named.get("algo"))
    return settings


@contextmanager
def _importing() -> Iterator[None]:
    """A command's modules last as long as its process, so no later collection need search them."""
    with importing():
        yield
        gc.freeze()


def _find_modules(*names: object) -> None:
    """Let a `module:Name` that the user has named find its module in the working folder.

    That folder may be someone else's run, so it goes on the path for no other reason. It goes
    there after garage is imported, which tries optional modules such as tensorflow.
    """
    for name in map(str, names):
        package = name.strip().partition(":")[0].partition(".")[0]
        is_missing = (
            ":" in name and package.isidentifier() and not importlib.util.find_spec(package)
        )
        if is_missing and PathFinder.find_spec(package, [os.getcwd()]):
            sys.path.append(os.getcwd())


def _summarise(path: Path) -> None:
    from shsodm_garage.store.folder import RunFolder
    from shsodm_garage.store.progress import RETURN, STEPS

    rows = RunFolder(path).read_progress()
    if rows:
        first, last = (float(row[RETURN]) for row in (rows[0], rows[-1]))
        print(f"Return {first:.1f} -> {last:.1f} in {int(rows[-1][STEPS]):,} steps.")
    print(f"Run folder: {path}")


def _settings(arguments: argparse.Namespace, *flags: str) -> Settings:
    """The values of --set and of the named flags."""
    from shsodm_garage.settings.resolve import parse_assignments

    given = vars(arguments)
    values = parse_assignments(arguments.set)
    for flag in flags:
        if (value := given.get(flag)) is not None:
            if flag in values:
                raise UserError(f"{flag} is given twice, by --{flag} and by --set")
            values[flag] = value
    if not isinstance(values.get("env", ""), str):
        raise UserError(f"env must be a task's id, not {values['env']!r}")
    return values


def _items(words: list[str] | None) -> list[str] | None:
    """A list given with spaces, commas or both."""
    return words and [item for word in words for item in word.replace(",", " ").split()]


def _at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not (float(text).is_integer() and float(text) >= least):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(float(text))

    return whole_number


def add_train_flags(add: Add, preset: str = "tuned", out: str = "runs/") -> None:
    """Give `add_argument` the flags of `train` but --env. The help names these two as defaults."""
    add("--algo", help=f"{ALGORITHMS} (default: shsodm)")
    add("--preset", help=f"tuned, critic or paper (default: {preset})")
    add("--seed", help="default: 0")
    add("--init-from", metavar="DIR", help="start from this run's policy and its normaliser")
    _add_settings(add, out)


def _add_settings(add: Add, out: str = "runs/") -> None:
    add("--config", type=Path, metavar="FILE", help="YAML settings that override the preset")
    _add_set(add, "override any setting")
    add("--out", type=Path, metavar="DIR", help=f"where to write (default: under {out})")
    _add_logistics(add)


def _add_set(add: Add, summary: str) -> None:
    add("--set", nargs="+", action="extend", default=[], metavar="KEY=VALUE", help=summary)


def _add_logistics(add: Add) -> None:
    add("--steps", help="environment steps in all, such as 1e6")
    add("--workers", help="sampling processes for a run; does not change its results")
    add("--device", help="auto, cpu, cuda or cuda:N, for second-order updates")


def parser() -> argparse.ArgumentParser:
    """Every command and flag."""
    top = argparse.ArgumentParser("shsodm", description="Second-order policy optimisation.")
    top.add_argument("--version", action="version", version=f"shsodm-garage {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Callable[[argparse.Namespace], None], summary: str) -> Add:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.set_defaults(run=function)
        return sub.add_argument

    def saved_policy(add: Add) -> None:
        add("folder", type=Path, metavar="DIR")
        add("--best", action="store_true", help="the best policy, not the last one")
        add("--env", help="another task with the same spaces, or the run's own module:Id")

    add = command("train", train, "Train one policy.")
    add("--env", help="a Gymnasium id, such as Hopper-v4 or my_module:MyTask-v0")
    add_train_flags(add)

    add = command("resume", resume, "Continue a run exactly where it stopped.")
    add("folder", type=Path, metavar="DIR")
    add("--env", help="the run's module:Id task, to allow importing that module")
    add("--algo", help="the run's module:Name step rule, to allow importing that module")
    _add_set(add, "change eval_every, eval_episodes or snapshot_seconds")
    _add_logistics(add)

    add = command("eval", evaluate, "Score a saved policy on fresh seeds.")
    saved_policy(add)
    _add_set(add, "change the task's env_kwargs, wrappers or horizon")
    add("--deterministic", action="store_true", help="take the likeliest action, with no noise")
    add("--episodes", type=_at_least(1), default=10, help="default: 10")
    add("--seed", type=_at_least(0), default=0, help="picks other fresh episodes")
    add("--video", type=Path, metavar="FILE", help="film one episode as .mp4 or .gif")

    add = command("export", export, "Write a saved policy as an ONNX model.")
    saved_policy(add)
    add("--out", type=Path, metavar="FILE", required=True, help="such as policy.onnx")

    add = command("reproduce", reproduce, "Run a grid of runs; by default, the whole paper.")
    add("--preset", default="paper", help="paper, tuned or critic (default: paper)")
    add("--envs", nargs="+", help="default: the paper's four")
    everything = "the paper's five, its PPO sweep and its timing runs"
    add("--algos", nargs="+", help=f"{ALGORITHMS} (default: {everything})")
    add("--seeds", nargs="+", help="default: 0 1 2 3 4")
    add("--sweep", nargs="+", action="extend", default=[], metavar="KEY=A,B", help="try each value")
    _add_settings(add)
    add("--quick", action="store_true", help="about ten minutes on two cores")
    add("--dry-run", action="store_true", help="show the plan and stop")
    add("--jobs", type=_at_least(1), help="runs at once (default: one a core)")
    add("--shard", metavar="I/N", help="run only share I of N, counted from 1")
    add("--ray-address", metavar="ADDRESS", help="run on this Ray cluster, or on 'local'")

    add = command("report", report, "Make tables and figures from run folders.")
    add("folder", type=Path, metavar="DIR", help="a run, or any folder above runs")
    add("more", type=Path, nargs="*", metavar="DIR", help="more folders, or CSV files of curves")
    add("--out", type=Path, metavar="DIR", help="default: report, in the first DIR")
    add("--x", choices=("steps", "time"), default="steps", help="the curves' axis (default: steps)")
    add("--y", default="training", help="training, deterministic, or a column such as Step/KL")
    add(
        "--budget", metavar="STEPS", help="cut every run to this, such as 1e6, or to the 'shortest'"
    )
    add = partial(add, nargs="+", action="extend", default=[])
    add("--rows", metavar="ROW", help="such as trpo 'shsodm hessian=zero as Control'")
    add("--envs", metavar="TASK", help="only these tasks")
    add("--reach", metavar="[TASK=]VALUE", help="count the steps to reach this value")
    add(
        "--curve",
        action="append",
        dest="curves",
        metavar=("TASK NAME PATH", "PATH"),
        help="another library's runs: one CSV file or log folder a seed",
    )

    add = command("migrate", migrate, "Convert your own params.pkl files of any earlier release.")
    add("folder", type=Path, metavar="DIR", help="a run of your own, or any folder above runs")
    add(
        "--modules",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="in the working folder, if the pickles need any",
    )
    return top
