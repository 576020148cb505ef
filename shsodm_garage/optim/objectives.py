"""A user's function of one vector, with its derivatives, counted."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from shsodm_garage.optim.autograd import pull_back
from shsodm_garage.optim.closures import repeatable, twice_differentiable
from shsodm_garage.optim.steps.lanczos import Operator

EPS = float(np.finfo(float).eps)
Function = Callable[..., Any]


class TorchObjective:
    """A function of a tensor, differentiated by autograd. An accepted trial's graph is reused."""

    def __init__(
        self, fun: Function, args: tuple, like: Tensor, export: Function | None = None
    ) -> None:
        self.counts = {"nfev": 0, "njev": 0, "nhev": 0}
        self.accuracy = self.eps = torch.finfo(like.dtype).eps
        self._shape, self._point = like.shape, like.new_empty(0)
        self._call = repeatable(twice_differentiable(lambda: fun(self._leaf, *args)), like.device)
        self.export = export or (lambda vector: vector.view(self._shape).clone())

    def value(self, point: Tensor) -> float:
        if not torch.equal(point, self._point):
            self._point, self._leaf = point, point.view(self._shape).clone().requires_grad_()
            self.counts["nfev"] += 1
            with torch.enable_grad():
                loss = self._call()
            self._loss = point.new_tensor(loss) if isinstance(loss, float) else loss
            if not isinstance(self._loss, Tensor) or self._loss.numel() != 1:
                raise ValueError("fun must return a tensor of one element, since x0 is a tensor")
            self.eps = max(self.eps, torch.finfo(self._loss.dtype).eps)
        return self._loss.item()

    def derivatives(self, point: Tensor) -> tuple[Tensor, Operator]:
        self.value(point)
        if not self._loss.requires_grad:
            raise ValueError("autograd cannot trace fun's value back to x: is x detached?")
        self.counts["njev"] += 1
        leaves = [self._leaf]
        slope = pull_back(self._loss, leaves, None, create_graph=True)

        def hvp(vector: Tensor) -> Tensor:
            self.counts["nhev"] += 1
            return pull_back(slope, leaves, vector)

        return slope.detach(), hvp


class ArrayObjective:
    """A function of an array, as SciPy takes it. Missing derivatives are central differences."""

    def __init__(
        self, fun: Function, args: tuple, like: Tensor, jac: Any, hess: Any, hessp: Any
    ) -> None:
        self.counts = {"nfev": 0, "njev": 0, "nhev": 0}
        self.eps, self.accuracy = EPS, EPS if jac else EPS ** (2 / 3)
        self._fun, self._args, self._jac, self._hess, self._hessp = fun, args, jac, hess, hessp
        self._like = like
        self._last: tuple[np.ndarray, ...] = (np.empty(0),) * 2  # x and g, if fun gives both.

    def export(self, vector: Tensor) -> Any:
        return vector.numpy().reshape(self._like.shape).copy()

    def value(self, point: Tensor) -> float:
        self.counts["nfev"] += 1
        value = self._fun(self.export(point), *self._args)
        if self._jac is True:
            value, gradient = value
            self._last = point.numpy(), np.array(gradient)
        value = np.asarray(value)
        if value.size != 1 or value.dtype.kind not in "fiu":
            raise ValueError(f"fun must return one real number, not {value!r}")
        if value.dtype.kind == "f":
            self.eps = max(self.eps, float(np.finfo(value.dtype).eps))
            self.accuracy = max(self.accuracy, self.eps if self._jac else self.eps ** (2 / 3))
        return float(value.item())

    def derivatives(self, point: Tensor) -> tuple[Tensor, Operator]:
        gradient, x, matrix = self._gradient(point), self.export(point), None

        def hvp(vector: Tensor) -> Tensor:
            nonlocal matrix
            if self._hess:  # SciPy too prefers it to hessp.
                if matrix is None:
                    self.counts["nhev"] += 1
                    matrix = self._hess(x.copy(), *self._args)
                    matrix = matrix if getattr(matrix, "ndim", 0) == 2 else np.atleast_2d(matrix)
                    if matrix.shape != (len(point),) * 2:
                        raise ValueError(
                            f"hess returned shape {matrix.shape} for {x.size} variables"
                        )
                return self._vector("hess", matrix @ vector.numpy())
            if self._hessp:
                self.counts["nhev"] += 1
                return self._vector(
                    "hessp", self._hessp(x.copy(), self.export(vector), *self._args)
                )
            size = math.sqrt(self.accuracy) / float((vector / point.abs().clamp(min=1)).abs().max())
            return (self._gradient(point + size * vector) - gradient) / size

        return gradient, hvp

    def _gradient(self, point: Tensor) -> Tensor:
        self.counts["njev"] += 1
        if self._jac is True:
            if not np.array_equal(point.numpy(), self._last[0]):
                self.value(point)
            return self._vector("fun, as its gradient,", self._last[1])
        if self._jac:
            return self._vector("jac", self._jac(self.export(point), *self._args))
        slopes = []
        for index, centre in enumerate(point.tolist()):
            size, values = self.eps ** (1 / 3) * max(1.0, abs(centre)), []
            for end in (centre + size, centre - size):
                moved = point.clone()
                moved[index] = end
                values.append(self.value(moved))
            slopes.append((values[0] - values[1]) / ((centre + size) - (centre - size)))
        return point.new_tensor(slopes)

    def _vector(self, name: str, values: Any) -> Tensor:
        vector = np.array(values, dtype=float).ravel()
        if len(vector) != self._like.numel():
            raise ValueError(
                f"{name} gave {len(vector)} numbers for {self._like.numel()} variables"
            )
        return torch.from_numpy(vector)
