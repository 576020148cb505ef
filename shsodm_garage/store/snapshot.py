"""Snapshots of tensors and plain data, which are safe to open and name no class."""

import random
from typing import Any

import numpy as np
import torch

from shsodm_garage.errors import UserError
from shsodm_garage.store.folder import SNAPSHOT, RunFolder, replacing


def save_snapshot(folder: RunFolder, state: dict[str, Any]) -> None:
    with replacing(folder.path / SNAPSHOT) as file:
        try:
            torch.save(state, file)
        except RuntimeError as error:  # torch buries a full disk under an error of its own.
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise


def load_snapshot(folder: RunFolder, lazily: bool = False) -> dict[str, Any] | None:
    """With `lazily`, a tensor is read only when it is used, which spares reading a replay."""
    path = folder.path / SNAPSHOT
    if not path.exists():
        return None
    try:
        state = torch.load(path, map_location="cpu", weights_only=True, mmap=lazily)
        if "policy" in state["algorithm"]:
            return state
    except Exception:  # torch raises many kinds, and its advice is to load the file unsafely.
        pass
    raise UserError(f"{path} is damaged, or is not a snapshot of tensors and plain data")


def random_state() -> dict[str, Any]:
    name, keys, *rest = np.random.get_state()
    numpy_state = (name, np.asarray(keys).tolist(), *rest)
    return {"python": random.getstate(), "numpy": numpy_state, "torch": torch.get_rng_state()}


def set_random_state(state: dict[str, Any]) -> None:
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    torch.set_rng_state(state["torch"])
