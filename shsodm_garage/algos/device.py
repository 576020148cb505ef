"""Where an update runs."""

import re

import torch


def resolve_device(device: str | torch.device) -> torch.device:
    """`auto`, `cpu`, `cuda` or `cuda:N` as a device that exists here."""
    if isinstance(device, torch.device) and device.type != "cuda":
        return device
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(device)):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}")
    index = int(str(device).partition(":")[2] or 0)
    if device != "cpu" and index >= (count := torch.cuda.device_count()):
        why = f"torch sees {count} GPUs" if torch.version.cuda else "this torch is a CPU build"
        raise ValueError(f"device {device} is not available: {why}")
    return torch.device("cpu") if device == "cpu" else torch.device("cuda", index)
