"""Where an update runs."""

import re
import warnings

import torch
from torch import nn

# Parameters. An update of a smaller network is a long chain of small operations, each of which
# would wait for a GPU. This is an estimate, which `python -m benchmarks.speed.gpu` can check.
GPU_PAYS_FROM = 500_000


def policy_size(policy: nn.Module) -> int:
    """The number of its parameters."""
    return sum(parameter.numel() for parameter in policy.parameters())


def resolve_device(device: str | torch.device, size: int = 0) -> torch.device:
    """`auto`, `cpu`, `cuda` or `cuda:N` as a device that works here.

    `auto` is a GPU only for a network of `size` parameters that is large enough to gain from one.
    """
    if isinstance(device, torch.device) and device.type != "cuda":
        return device
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", str(device)):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}")
    if device == "cpu" or (device == "auto" and size < GPU_PAYS_FROM):
        return torch.device("cpu")
    index = int(str(device).partition(":")[2] or 0)
    fault = _fault_of_gpu(index)
    if fault and device != "auto":
        raise ValueError(f"device {device} is not available: {fault}")
    return torch.device("cpu") if fault else torch.device("cuda", index)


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
