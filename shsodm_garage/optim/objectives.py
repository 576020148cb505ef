"""A user's function of one vector, with its derivatives, counted."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from shsodm_garage.optim.adaptive import differences
from shsodm_garage.optim.adaptive.descent import Descent
from shsodm_garage.optim.adaptive.iterate import Iterate
from shsodm_garage.optim.autograd import custom_functions, pull_back
from shsodm_garage.optim.closures import repeatable, second_order
from shsodm_garage.optim.vectors import Operator, epsilon, like

Function = Callable[..., Any]


class Objective(ABC):
    """What `minimize` iterates on. `start` is the first point, as a vector."""

    def __init__(self, x0: Tensor) -> None:
        self.shape = x0.shape
        self.start = x0.reshape(-1)
        self.counts: dict[str, float] = {"nfev": 0, "njev": 0, "nhev": 0}
        copy = Tensor.clone if isinstance(x0, Tensor) else np.ndarray.copy
        self.export: Operator = lambda vector: copy(vector.reshape(self.shape))

    def make_whole(self) -> bool:
        """Go on to the user's whole function. False if the latest iterate was of it already."""
        return False

    @abstractmethod
    def at(self, point: Tensor, descent: Descent) -> Iterate:
        """The loss around `point`. Its value is `descent.control.loss`, if that is known."""


class TorchObjective(Objective):
    """A function of a tensor, differentiated by autograd. An accepted trial's graph is reused."""

    def __init__(self, fun: Function, args: tuple, x0: Tensor) -> None:
        super().__init__(x0)
        self._point = x0.new_empty(0)
        self._call = repeatable(second_order(lambda: fun(self._leaf, *args)), x0.device)

    def value(self, point: Tensor) -> float:
        if not torch.equal(point, self._point):
            self._point = point[:0]  # In case the call raises.
            self._leaf = point.view(self.shape).clone().requires_grad_()
            self.counts["nfev"] += 1
            with torch.enable_grad():
                loss = self._call()
            self._loss = point.new_tensor(loss) if isinstance(loss, float) else loss
            if not isinstance(self._loss, Tensor) or self._loss.numel() != 1:
                raise ValueError("fun must return a tensor of one element, since x0 is a tensor")
            self._point = point
        return self._loss.item()

    def gradient(self, point: Tensor, create_graph: bool = False) -> Tensor:
        if np.isfinite(self.value(point)) and not self._loss.requires_grad:
            raise ValueError("autograd cannot trace fun's value back to x: is x detached?")
        self.counts["njev"] += 1
        return pull_back(self._loss, [self._leaf], None, create_graph)

    def at(self, point: Tensor, descent: Descent) -> Iterate:
        gradient = self.gradient(point, create_graph=True)
        loss = self._loss
        leaf = self._leaf

        def hvp(vector: Tensor) -> Tensor:
            self.counts["nhev"] += 1
            return pull_back(gradient, [leaf], vector)

        eps = max(epsilon(point), torch.finfo(loss.dtype).eps)
        opaque = partial(custom_functions, loss)
        return Iterate(
            point, loss.item(), gradient.detach(), hvp, eps, self.value, self.gradient, opaque
        )


class ArrayObjective(Objective):
    """A function of an array, as SciPy takes it. Missing derivatives are differences."""

    def __init__(
        self,
        fun: Function,
        args: tuple,
        x0: Tensor,
        jac: Function | bool | None,
        hess: Function | None,
        hessp: Function | None,
    ) -> None:
        super().__init__(x0)
        self._fun = fun
        self._args = args
        self._jac = jac
        self._hess = hess
        self._hessp = hessp
        self._last = self.start[:0], self.start[:0]  # x and g, if fun gives both.
        self._is_single = True  # Every value so far fits float32, as those of `loss.item()` do.

    def value(self, point: Tensor) -> float:
        self.counts["nfev"] += 1
        value = self._fun(self.export(point), *self._args)
        if self._jac is True:
            value, gradient = value
            self._last = point, self._vector("fun, as its gradient,", gradient)
        if not isinstance(value, float):
            if np.size(value) != 1 or np.asarray(value).dtype.kind not in "fiu":
                raise ValueError(f"fun must return one real number, not {value!r}")
            value = np.asarray(value).item()
        self._is_single = self._is_single and not 0 < abs(float(np.float32(value)) - value) < np.inf
        return float(value)

    def gradient(self, point: Tensor) -> Tensor:
        self.counts["njev"] += 1
        if callable(self._jac):
            return self._vector("jac", self._jac(self.export(point), *self._args))
        if self._jac:
            if not np.array_equal(point, self._last[0]):
                self.value(point)
            return self._last[1]
        return differences.central_gradient(self.value, point, self._intervals)

    def at(self, point: Tensor, descent: Descent) -> Iterate:
        loss = self.value(point) if descent.control.loss is None else descent.control.loss
        # The intervals are measured ever more rarely, and again when progress stops.
        due = (
            descent.iteration in (4, 16)
            or descent.iteration % 64 == 0
            or descent.stopping.idle == 1
        )
        if due and not self._jac:
            self._intervals = differences.intervals_for_gradients(self.value, point, loss)
        gradient = self.gradient(point)

        @cache
        def matrix() -> np.ndarray:
            assert self._hess
            self.counts["nhev"] += 1
            given = self._hess(self.export(point), *self._args)
            given = given if getattr(given, "ndim", 0) == 2 else np.atleast_2d(given)
            if given.shape != (len(point),) * 2:
                raise ValueError(f"hess returned shape {given.shape} for {len(point)} variables")
            return given

        def hvp(vector: Tensor) -> Tensor:
            if self._hess or not self._hessp:  # SciPy too prefers hess.
                return self._vector("hess", matrix() @ vector)
            self.counts["nhev"] += 1
            image = self._hessp(self.export(point), self.export(vector), *self._args)
            return self._vector("hessp", image)

        eps = 2.0**-23 if self._is_single else 2.0**-52
        here = Iterate(point, loss, gradient, hvp, eps, self.value, self.gradient)
        here.intervals = None if self._jac else self._intervals
        if not (self._hess or self._hessp):
            if due and self._jac:
                self._intervals = differences.intervals_for_products(self.gradient, point, gradient)
            here.hvp = differences.products(self.gradient, point, gradient, self._intervals)
        return here

    def _vector(self, name: str, values: object) -> Tensor:
        vector = like(self.start, np.array(values, dtype=float).ravel())
        if len(vector) != len(self.start):
            raise ValueError(f"{name} gave {len(vector)} numbers for {len(self.start)} variables")
        return vector
