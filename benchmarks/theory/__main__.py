"""python -m benchmarks.theory. It counts steps and products, so a busy machine does no harm."""

import matplotlib

from benchmarks.theory import conditioning, rates, samples
from shsodm_garage.report.figures import STYLE
from shsodm_garage.runs import machine

if __name__ == "__main__":
    machine.tune_process()
    with matplotlib.rc_context(STYLE):
        for part in (rates, samples, conditioning):
            part.main()
