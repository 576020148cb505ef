"""Snapshots of tensors and plain data, which are safe to open and name no class."""

import random
import zipfile
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from shsodm_garage.errors import UserError
from shsodm_garage.store.folder import FORMAT_VERSION, SNAPSHOT, RunFolder, replacing
from shsodm_garage.store.migrate import snapshots

State = dict[str, Any]  # A part's `state_dict`, whose keys are that part's own affair.


class Spaces(NamedTuple):
    """As much of a task's spaces as a policy depends on. Old snapshots have no bounds."""

    observation: str
    action: str
    observation_bounds: Tensor | None = None  # Low and high, (2, O).
    action_bounds: Tensor | None = None  # Low, high, and where a policy's 0 and 1 land, (4, A).


class Best(NamedTuple):
    """The best policy so far, with the statistics that its task's wrappers had."""

    policy: State
    moments: list[Any]
    score: float
    steps: int
    is_deterministic: bool  # Whether the score is an evaluation's, and not a training epoch's.


@dataclass(frozen=True)
class Snapshot:
    """A run between two epochs. An edited launcher's has the policy alone, and no sampler.

    Attributes:
        final: The last policy, if an evaluation after the last epoch put it above `best`. A run
            that goes on forgets it, so as to be the run that never stopped.
    """

    epochs: int
    steps: int
    settings: State
    spaces: Spaces
    best: Best | None
    final: Best | None
    random: State
    algorithm: State
    sampler: State | None


def save_snapshot(folder: RunFolder, snapshot: Snapshot) -> None:
    """Replace the folder's snapshot, whole or not at all."""
    plain = {
        key: x._asdict() if isinstance(x, Spaces | Best) else x for key, x in vars(snapshot).items()
    }
    writes_checksums = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)
    try:
        with replacing(folder.path / SNAPSHOT) as file:
            torch.save(plain | {"format_version": FORMAT_VERSION}, file)
    except RuntimeError as error:  # torch buries a full disk under an error of its own.
        if isinstance(error.__context__, OSError):
            raise error.__context__ from None
        raise
    finally:
        torch.serialization.set_crc32_options(writes_checksums)


def load_snapshot(folder: RunFolder, lazily: bool = False) -> Snapshot | None:
    """With `lazily`, a tensor is mapped and not copied, which spares a replay buffer's memory."""
    path = folder.path / SNAPSHOT
    if not path.exists():
        return None
    config = folder.read_config()
    try:
        with zipfile.ZipFile(path) as archive:  # torch itself checks none of its checksums.
            if archive.testzip():
                raise zipfile.BadZipFile
        stored = torch.load(path, map_location="cpu", weights_only=True, mmap=lazily)
        state = snapshots.convert(stored, config)
        for key, kind in (("spaces", Spaces), ("best", Best), ("final", Best)):
            state[key] = state[key] and kind(**state[key])
        return Snapshot(**state)
    except Exception:  # torch raises many kinds, and its advice is to load the file unsafely.
        message = f"{path} is damaged, or is not a snapshot of tensors and plain data"
        raise UserError(message) from None


def random_state() -> State:
    """Of Python's, NumPy's and torch's global generators."""
    name, keys, *rest = np.random.get_state()
    numpy_state = (name, np.asarray(keys).tolist(), *rest)
    return {"python": random.getstate(), "numpy": numpy_state, "torch": torch.get_rng_state()}


def set_random_state(state: State) -> None:
    """Put back a `random_state`."""
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    torch.set_rng_state(state["torch"])
