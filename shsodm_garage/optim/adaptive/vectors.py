"""The few operations that tensors and NumPy's arrays spell differently.

A SciPy user's vectors stay arrays, whose operations cost a third of torch's on small problems.
The adaptive method uses only what the two have in common, and types both as tensors.
"""

import math
from types import ModuleType

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from shsodm_garage.optim.steps.lanczos import length, to_host


def library(vector: Tensor) -> ModuleType:
    return np if isinstance(vector, np.ndarray) else torch


def like(vector: Tensor, values: ArrayLike | Tensor) -> Tensor:
    """`values`, with the library, type and device of `vector`."""
    return library(vector).asarray(values, dtype=vector.dtype, device=vector.device)


def random_like(vector: Tensor, seed: int | np.random.Generator) -> Tensor:
    return like(vector, np.random.default_rng(seed).standard_normal(len(vector)))


def host(values: Tensor) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else to_host(values)


def epsilon(vector: Tensor) -> float:
    return 2.0**-23 if vector.itemsize == 4 else 2.0**-52


def norm(vector: Tensor) -> float:
    square = float(vector.dot(vector))
    return math.sqrt(square) if 1e-24 < square < math.inf else length(torch.as_tensor(vector))
