"""python -m benchmarks.optimiser [PART ...] [--nist FOLDER]. It measures CPU time on one thread."""

import argparse
from functools import partial
from pathlib import Path

import matplotlib

from benchmarks.optimiser import classic, nist, profiles, scale, solvers, sums, training, tuning
from shsodm_garage.report.figures import STYLE
from shsodm_garage.runs import machine


def cutest() -> None:
    from benchmarks.optimiser import cutest  # It alone needs CasADi.

    cutest.main()


def main() -> None:
    parts = {
        "tuning": tuning.main,
        "classic": profiles.main,
        "cutest": cutest,
        "sums": sums.main,
        "recursion": sums.recursion,
        "networks": training.full_batch,
        "minibatches": training.minibatches,
        "scale": scale.main,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.optimiser")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)} and nist; by default all")
    parser.add_argument("--nist", type=Path, metavar="FOLDER", help="holds NIST's StRD .dat files")
    arguments = parser.parse_args()
    if arguments.nist:
        try:
            parts["nist"] = partial(nist.main, nist.problems(arguments.nist))
        except (OSError, ValueError) as error:
            parser.error(str(error))
    for name in arguments.parts:
        if name not in parts:
            parser.error("nist needs --nist FOLDER" if name == "nist" else f"no part named {name}")
    machine.tune_process()
    solvers.warm_up(classic.TUNING[0])
    with matplotlib.rc_context(STYLE):
        for name in arguments.parts or parts:
            parts[name]()


if __name__ == "__main__":
    main()
