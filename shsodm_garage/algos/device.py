"""Where an update runs."""

import re
import warnings

import torch
from torch import nn

# The sizes, in parameters, from which `auto` takes a GPU. They ignore the budget, so that a run
# which is extended stays where it was. docs/reference/settings.md has the measurements.
POLICY_ON_GPU = 20_000  # On trajectories. A hundred updates then repay the start of CUDA.
CRITIC_ON_GPU = 70_000  # Of the larger of the policy and one critic.


def policy_size(policy: nn.Module) -> int:
    """The number of its parameters."""
    return sum(parameter.numel() for parameter in policy.parameters())


def resolve_device(device: str | torch.device, gpu_pays: bool = False) -> torch.device:
    """`auto`, `cpu`, `cuda` or `cuda:N` as a device that works here."""
    if isinstance(device, torch.device) and device.type != "cuda":
        return device
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", str(device)):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}")
    if device == "cpu" or (device == "auto" and not gpu_pays):
        return torch.device("cpu")
    current = torch.cuda.current_device() if torch.cuda.is_initialized() else 0
    index = int(str(device).partition(":")[2] or current)
    fault = _fault_of_gpu(index)
    if fault and device != "auto":
        raise ValueError(f"device {device} is not available: {fault}")
    return torch.device("cpu") if fault else torch.device("cuda", index)


def seed_from_cpu(device: torch.device) -> None:
    """A snapshot holds the CPU's random stream alone, so a GPU's starts from it at each update."""
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(int(torch.randint(2**62, ())))


def _fault_of_gpu(index: int) -> str | None:
    if index >= (count := torch.cuda.device_count()):
        return f"torch sees {count} GPUs" if torch.version.cuda else "this torch is a CPU build"
    try:  # `is_available` is true as well for a GPU that this torch has no kernels for.
        with warnings.catch_warnings(action="ignore"):
            square = torch.ones(2, 2, device=torch.device("cuda", index))
            (square @ square).sum().item()
    except (RuntimeError, AssertionError) as error:
        return str(error).strip().partition("\n")[0]
    return None
