"""The command line that the task launchers share."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

from shsodm_garage.errors import UserError
from shsodm_garage.runs import machine
from shsodm_garage.runs.build import build
from shsodm_garage.settings.config import CONFIGS
from shsodm_garage.settings.resolve import parse_assignments, resolve


def launch(experiment: Callable[..., None], env: str) -> None:
    """Call a `wrap_experiment` function with the config that the flags describe."""
    parser = argparse.ArgumentParser(description=f"Train on {env} with garage's Trainer.")
    parser.add_argument("--algo", help=f"one of {', '.join(CONFIGS)} (default: shsodm)")
    parser.add_argument("--seed", help="default: 0")
    parser.add_argument("--preset", default="paper", help="paper or tuned (default: paper)")
    parser.add_argument("--steps", help="sets the epochs, as steps / batch size")
    parser.add_argument("--workers", help="sampling processes")
    parser.add_argument("--device", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--set", nargs="+", action="extend", default=[], metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: under data/local/")
    flags = {key: value for key, value in vars(parser.parse_args()).items() if value is not None}
    out, assignments = flags.pop("out", None), flags.pop("set")
    try:
        config = resolve(**{**parse_assignments(assignments), **flags, "env": env})
        build(config)  # So that a bad config leaves no folder behind.
    except UserError as error:
        parser.error(str(error))
    machine.tune_process()
    warnings.filterwarnings("ignore", "Enabeling deterministic mode")
    name = f"{env}_{config.algo}_seed{config.seed}"
    experiment({"name": name, "log_dir": out and str(out.resolve())}, config=config)
