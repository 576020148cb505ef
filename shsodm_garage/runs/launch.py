"""What the task launchers share: their command line, and a Trainer that writes a run folder."""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dowel import CsvOutput, TensorBoardOutput, logger
from garage import Environment
from garage.experiment import SnapshotConfig
from garage.np.algos import RLAlgorithm

from shsodm_garage import cli
from shsodm_garage.errors import Stopped, UserError
from shsodm_garage.runs import machine
from shsodm_garage.runs.build import Parts, build
from shsodm_garage.runs.edits import find_edits
from shsodm_garage.runs.failures import failures_named
from shsodm_garage.runs.saved import resolve_start
from shsodm_garage.runs.trainer import RunTrainer
from shsodm_garage.settings.config import BaseConfig
from shsodm_garage.settings.resolve import validate
from shsodm_garage.store.folder import RunFolder, safe_name
from shsodm_garage.store.snapshot import Snapshot


class LauncherTrainer:
    """Takes the place of garage's `Trainer` in a `wrap_experiment` function.

    It counts steps, and makes garage's folder a run folder as well. If the parts are not the ones
    that the config builds, the folder says how they differ.
    """

    def __init__(self, ctxt: SnapshotConfig, config: BaseConfig) -> None:
        self._folder = RunFolder(Path(ctxt.snapshot_dir))
        self._config = config

    def setup(self, algo: RLAlgorithm, env: Environment) -> None:
        """As garage's."""
        self._parts = Parts(env, algo._sampler, algo)

    def train(self, steps: float | None = None, batch_size: int | None = None) -> None:
        """Train to the first epoch that reaches `steps`. The defaults are the config's."""
        folder = self._folder
        env, _, algo = self._parts
        changes = {
            key: x for key, x in {"steps": steps, "batch_size": batch_size}.items() if x is not None
        }
        config = validate(self._config.model_dump() | changes)
        edits = find_edits(config, env, algo)
        for output in [o for o in logger._outputs if isinstance(o, CsvOutput | TensorBoardOutput)]:
            output.close()  # The run writes these files itself, in a way that can be resumed.
            logger.remove_output_type(type(output))
        with folder.locked():
            if folder.exists:
                folder.check_unused()
            if edits:
                logger.log(f"`shsodm resume` cannot rebuild these parts: {'; '.join(edits[:3])}")
                folder.update_record(edited=edits)
            folder.write_config(config)
            with failures_named("the run", folder):
                kind = _EditedTrainer if edits else RunTrainer
                kind(folder, config, self._parts, for_garage=True).run(show_progress=False)


class _EditedTrainer(RunTrainer):
    def _snapshot(self) -> Snapshot:
        # Nothing could rebuild the other parts, and they may have no state to give.
        return replace(self._mark, algorithm={"policy": self._algo.policy.state_dict()})


def launch(experiment: Callable[..., None], env: str) -> None:
    """Call a `wrap_experiment` function with the config that the flags describe."""
    parser = argparse.ArgumentParser(description=f"Train on {env} with garage's Trainer.")
    cli.add_train_flags(parser.add_argument, preset="paper", out="data/local/")
    parser.set_defaults(env=env)
    arguments = parser.parse_args()
    out = arguments.out
    try:
        settings = {"preset": "paper"} | cli.train_settings(arguments)
        config = resolve_start(arguments.config, **settings)
        build(config).env.close()  # So that a bad config leaves no folder behind.
    except UserError as error:
        parser.error(str(error))
    machine.tune_process()
    warnings.filterwarnings("ignore", "Enabeling deterministic mode")
    name = safe_name(f"{env}_{config.algo}_seed{config.seed}")
    options = {"name": name, "log_dir": out and str(out.resolve())}
    # garage numbers a folder that exists already, even an empty one.
    options["use_existing_dir"] = bool(out and out.is_dir() and not any(out.iterdir()))
    try:
        experiment(options, config=config)
    except (UserError, Stopped) as error:
        print(f"{parser.prog}: {error}", file=sys.stderr)
        sys.exit(error.exit_code if isinstance(error, Stopped) else 1)
