"""python -m benchmarks.speed. Keep the machine quiet while it runs."""

import argparse
import warnings

import matplotlib
from dowel import logger, tabular

from benchmarks.speed import commands, direction, limits, scaling, throughput, vector
from shsodm_garage.report.figures import STYLE
from shsodm_garage.runs import machine

PARTS = {
    "one-core": limits.one_core,
    "two-cores": limits.two_cores,
    "throughput": throughput.main,
    "vector": vector.main,
    "direction": direction.main,
    "scaling": scaling.main,
    "commands": commands.main,
    "memory": scaling.humanoid_memory,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parts = parser.parse_args().only
    warnings.simplefilter("ignore")
    logger.disable_warnings()
    tabular.disable_warnings()
    machine.tune_process()
    with matplotlib.rc_context(STYLE):
        for part in parts:
            PARTS[part]()
