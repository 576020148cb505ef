"""The few operations that tensors and NumPy's arrays spell differently.

A SciPy user's vectors stay arrays, whose operations cost a third of torch's on small problems.
The adaptive method uses only what the two have in common, and types both as tensors. Whatever is
made here is on the given vector's device, and never on torch's default one.
"""

import math
from collections.abc import Callable
from types import ModuleType

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from shsodm_garage.checks import NotFiniteError

Operator = Callable[[Tensor], Tensor]


def library(vector: Tensor) -> ModuleType:
    return np if isinstance(vector, np.ndarray) else torch


def like(vector: Tensor, values: ArrayLike | Tensor) -> Tensor:
    """`values`, with the library, type and device of `vector`."""
    return library(vector).asarray(values, dtype=vector.dtype, device=vector.device)


def as_tensor(vector: Tensor) -> Tensor:
    return torch.as_tensor(vector, device=vector.device)


def host(values: Tensor) -> np.ndarray:
    """In float64. On a GPU this waits for the device."""
    return values if isinstance(values, np.ndarray) else values.cpu().double().numpy()


def random_like(vector: Tensor, seed: int | np.random.Generator) -> Tensor:
    return like(vector, np.random.default_rng(seed).standard_normal(len(vector)))


def epsilon(vector: Tensor) -> float:
    return 2.0**-23 if vector.itemsize == 4 else 2.0**-52


def finite(name: str, value: float) -> float:
    """`check_finite` for a number that is on the host already, and so costs no wait."""
    if not math.isfinite(value):
        raise NotFiniteError(f"{name} is not finite")
    return value


def largest_entries(vectors: Tensor) -> Tensor:
    """A divisor for each row, after which its squares neither overflow nor underflow."""
    return vectors.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(vectors.dtype).tiny)


def norms(vectors: Tensor) -> Tensor:
    """The rows' Euclidean norms, at any scale, with no visit to the host."""
    largest = largest_entries(vectors)
    return largest[..., 0] * (vectors / largest).norm(dim=-1)


def norm(vector: Tensor) -> float:
    """The Euclidean norm, at any scale."""
    square = float(vector.dot(vector))
    return math.sqrt(square) if 1e-24 < square < math.inf else float(norms(as_tensor(vector)))
