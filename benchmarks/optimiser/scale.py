"""Time and memory with a million parameters, in a process of its own."""

import json
import subprocess
import sys
import time
from pathlib import Path

import torch
from torch import nn

from shsodm_garage.optim import HSODM
from shsodm_garage.optim.autograd import LossDerivatives

STEPS = 20
BATCH = 256


def measure() -> list[str]:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    layers = nn.Linear(300, 850), nn.Tanh(), nn.Linear(850, 870), nn.Tanh(), nn.Linear(870, 10)
    model = nn.Sequential(*layers)
    x = torch.randn(BATCH, 300)
    y = torch.randn(BATCH, 10)
    optimizer = HSODM(model.parameters())
    product = LossDerivatives.hvp
    spent = []

    def timed(self: LossDerivatives, vector: torch.Tensor) -> torch.Tensor:
        begun = time.process_time()
        image = product(self, vector)
        spent.append(time.process_time() - begun)
        return image

    LossDerivatives.hvp = timed  # type: ignore[method-assign]
    begun = time.process_time()
    for _ in range(STEPS):
        optimizer.step(lambda: nn.functional.mse_loss(model(x), y))
    total = time.process_time() - begun
    # Not ru_maxrss, which a process inherits from its parent.
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    size = sum(parameter.numel() for parameter in model.parameters())
    share = f"{sum(spent) / total:.0%}"
    return [f"{size:,}", f"{total / STEPS:.2f}", f"{len(spent) / STEPS:.1f}", share, f"{peak:.2f}"]


def main() -> None:
    from benchmarks.record import save_table  # Not in the process that is measured.
    from shsodm_garage.report.formats import Table

    row = json.loads(subprocess.check_output([sys.executable, "-m", __name__]))
    header = ["Parameters", "CPU seconds a step", "Products a step", "Their share", "Peak GB"]
    caption = f"The first {STEPS} steps of a float32 tanh network, on one batch of {BATCH}."
    save_table("optimiser-scale", Table(caption, header, [row]))


if __name__ == "__main__":
    print(json.dumps(measure()))
