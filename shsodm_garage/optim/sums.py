"""`minimize_sum`: Algorithm 3 on a data set, with batches that grow as their noise demands."""

import math
from collections.abc import Callable, Iterable, Sized
from dataclasses import dataclass
from functools import lru_cache, partial

import torch
from scipy.optimize import OptimizeResult
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset, default_collate

from shsodm_garage.checks import NotFiniteError, check_count
from shsodm_garage.optim.adaptive.state import Iterate, Settings, State
from shsodm_garage.optim.autograd import (
    evaluate,
    has_custom_function,
    moved,
    pull_back,
    read,
    write,
)
from shsodm_garage.optim.closures import twice_differentiable
from shsodm_garage.optim.groups import Trained
from shsodm_garage.optim.minimization import iterate
from shsodm_garage.optim.objectives import Function, Objective
from shsodm_garage.optim.vectors import epsilon

Data = Tensor | tuple[Tensor, ...] | Dataset
FIRST_BATCH, LEAST_CHUNKS = 256, 4  # The chunks' scatter measures the gradient's noise.
# The most noise that is borne, relative to the signal. H's is for products that cost one gradient.
GRADIENT_NOISE, HESSIAN_NOISE = 0.7, 0.3


def minimize_sum(
    params: Iterable[Tensor],
    loss: Callable[..., Tensor],
    data: Data,
    *,
    chunk: int = 16384,
    gtol: float | None = None,
    maxiter: int | None = None,
    max_steps: int | None = 200,
    callback: Function | None = None,
    seed: int = 0,
) -> OptimizeResult:
    """Minimise a loss's mean over a data set, changing `params` in place.

        minimize_sum(model.parameters(), lambda x, y: cross_entropy(model(x), y), (inputs, labels))

    The gradient's batch grows whenever its noise nears the gradient, until it is all the data.
    The Hessian's doubles when it mispredicts the gradient's change, unless that would cost more.

    Args:
        params: The parameters. Those that need no gradient are left alone.
        loss: The mean loss on a batch, plus any penalty. A batch that is a tuple is unpacked.
        data: A tensor or a tuple of tensors, with a row for each sample, or a map-style `Dataset`.
        chunk: The most samples that `loss` is given at once, which bounds the memory.
        gtol: As in `minimize`, as are `maxiter`, `max_steps` and `callback`.
        seed: Seeds the choice of batches. No global state is used.

    Returns:
        What `minimize` does, with `x` as one vector. The counts `nfev`, `njev` and `nhev` give
        way to `passes`, in which a sample's loss with its gradient counts 1, as does its product,
        and to the latest `gradient_batch` and `hessian_batch`, the first of which `fun` is for.
    """
    check_count(chunk=chunk)
    parameters = Trained([{"params": list(params), "lr": 1, "weight_decay": 0}]).parameters
    objective = FiniteSum(parameters, loss, data, chunk, seed)
    result = iterate(objective, Settings(None, max_steps, None, gtol), maxiter, callback)
    write(parameters, result.x)
    return result


@dataclass
class Totals:
    """Sums over the chunks of the gradient's batch, each weighted by its size."""

    point: Tensor
    gradient: Tensor
    loss: float = 0.0
    square: float = 0.0  # Of the chunks' gradients.
    samples: int = 0
    chunks: int = 0


class FiniteSum(Objective):
    """The gradient's batch is a growing prefix of one shuffle, so that no evaluation is wasted."""

    def __init__(
        self, parameters: list[Tensor], loss: Function, data: Data, chunk: int, seed: int
    ) -> None:
        super().__init__(read(parameters))
        data = data.tensors if isinstance(data, TensorDataset) else data
        self._data = (data,) if isinstance(data, Tensor) else data
        columns = self._data if isinstance(self._data, tuple) else (self._data,)
        sizes = [len(column) for column in columns if isinstance(column, Sized)]
        if len(sizes) < len(columns) or not all(isinstance(c, Tensor | Dataset) for c in columns):
            raise TypeError("data must be a tensor, a tuple of tensors or a map-style Dataset")
        if len(set(sizes)) != 1 or not sizes[0]:
            raise ValueError(f"data must have one length, of at least 1, not {sizes}")
        self._parameters, self._loss, self._chunk, self._size = parameters, loss, chunk, sizes[0]
        self._generator = torch.Generator().manual_seed(seed)
        self._order = torch.randperm(self._size, generator=self._generator)
        self._n_g = self._n_h = min(FIRST_BATCH, self._size)
        self.counts, self._spent = {}, 0
        self._totals = Totals(self.start, torch.zeros_like(self.start))
        self._last: Iterate | None = None
        self._state, self._products_before = State(), 0
        with torch.enable_grad():
            self._check_loss()

    def is_whole(self) -> bool:
        """If it is not, the next iterate is on all the data."""
        whole, self._n_g = self._n_g == self._size, self._size
        if not whole:
            self._last = None
        return whole

    def at(self, point: Tensor, state: State) -> Iterate:
        """Move the parameters to `point`, and grow either batch if its noise calls for it."""
        write([parameter.data for parameter in self._parameters], point)  # Graphs stay good.
        self._state, last, batch = state, self._last, self._n_g
        gradient, self._n_g = self._gradient(point), self._next_batch(self._sum(point))
        if self._n_g != batch or not last:  # The records were another function's.
            state.first_loss = state.best_loss = state.final_slope = None
        loss, hvp, eps = self._value(point), self._products(point), epsilon(point)
        if not math.isfinite(loss):
            raise NotFiniteError("the loss is not finite on some samples: is there a NaN in data?")
        if last and self._n_h < self._n_g and (step := point - last.point).any():
            # The mean of the two ends cancels the Hessian's own change, and leaves its noise.
            change = gradient - last.gradient
            error = change - (last.hvp(step) + hvp(step)) / 2
            # The dearer its products were beside a gradient, the less a larger batch would pay.
            cost = (state.products - self._products_before) * self._n_h / batch
            if self._square(error) > min(1, HESSIAN_NOISE * cost) ** 2 * self._square(change):
                self._n_h = min(2 * self._n_h, self._n_g)
        here = Iterate(point, loss, self._gradient(point), hvp, eps, self._value, self._gradient)
        here.is_opaque = lambda: has_custom_function(self._mean(self._order[:1]))
        here.forcing = 0.15 if self._n_g >= 4 * self._n_h else 0.0
        self._last, self._products_before = here, state.products
        return here

    def _next_batch(self, totals: Totals) -> int:
        """The norm test: grow, by 2 to 4 times, if the noise is too large beside the gradient."""
        signal = self._square(totals.gradient / totals.samples)
        variance = (totals.square - totals.samples * signal) / max(totals.chunks - 1, 1)
        share = GRADIENT_NOISE**2 * signal / variance if variance > 0 and signal > 0 else 0.0
        wanted = math.ceil(1 / (share + 1 / self._size))  # The samples are drawn without return.
        if wanted <= self._n_g:
            return self._n_g
        grown = min(max(wanted, 2 * self._n_g), 4 * self._n_g)
        return self._size if 1.5 * grown > self._size else grown

    def _square(self, gradient: Tensor) -> float:
        """gᵀH⁻¹g as the preconditioner has it, which is what a gradient is worth to the loss."""
        memory, scale = self._state.memory, self._state.scale
        gradient = gradient if scale is None else scale * gradient
        return float(gradient @ (memory(gradient) if memory else gradient))

    def _value(self, point: Tensor) -> float:
        return self._sum(point).loss / self._n_g

    def _gradient(self, point: Tensor) -> Tensor:
        return self._sum(point).gradient / self._n_g

    def _sum(self, point: Tensor) -> Totals:
        """Most trial points are accepted, so a value comes with its gradient."""
        if not torch.equal(point, self._totals.point):
            self._totals = Totals(point, torch.zeros_like(point))
        totals, whole = self._totals, self._n_g == self._size
        in_place = whole and not totals.samples  # Then slices will do, which copy nothing.
        width = self._chunk if whole else min(self._chunk, math.ceil(self._n_g / LEAST_CHUNKS))
        for first in range(totals.samples, self._n_g, width):
            rows = slice(first, min(first + width, self._n_g))
            count = rows.stop - first
            with moved(self._parameters, point):
                loss = self._mean(rows if in_place else self._order[rows])
                gradient = pull_back(loss, self._parameters, None)
            totals.loss += count * loss.item()
            totals.gradient += count * gradient
            totals.square += count * self._square(gradient)
            totals.samples, totals.chunks = totals.samples + count, totals.chunks + 1
            self._spend(count)
        return totals

    def _products(self, point: Tensor) -> Callable[[Tensor], Tensor]:
        """On a fresh part of the gradient's batch. Only one chunk's graph is kept at a time."""
        first = int(torch.randint(self._n_g - self._n_h + 1, (), generator=self._generator))
        rows = self._order[first : first + self._n_h]
        chunks = rows.split(self._chunk)

        @lru_cache(maxsize=1)
        def slope(index: int) -> Tensor:
            self._spend(len(chunks[index]))
            loss = self._mean(chunks[index]) * (len(chunks[index]) / len(rows))
            return pull_back(loss, self._parameters, None, create_graph=True)

        turns = list(range(len(chunks)))

        def hvp(vector: Tensor) -> Tensor:
            self._spend(len(rows))
            turns.reverse()  # So that the graph that was kept comes first.
            with moved(self._parameters, point):
                images = (pull_back(slope(k), self._parameters, vector) for k in turns)
                return sum(images, next(images))

        return hvp

    def _mean(self, rows: Tensor | slice) -> Tensor:
        if isinstance(self._data, tuple):
            batch = [column[rows] for column in self._data]
        else:
            indices = range(self._size)[rows] if isinstance(rows, slice) else rows.tolist()
            batch = default_collate([self._data[index] for index in indices])
        arguments = batch if isinstance(batch, list | tuple) else [batch]
        with torch.enable_grad():
            return twice_differentiable(lambda: self._loss(*arguments))()

    def _spend(self, samples: int) -> None:
        self._spent += samples
        sizes = {"gradient_batch": self._n_g, "hessian_batch": self._n_h}
        self.counts.update(passes=self._spent / self._size, **sizes)

    def _check_loss(self) -> None:
        rows = self._order[: min(self._chunk, 16)]
        parts = rows, *rows.chunk(2)
        whole, *halves = (len(part) * evaluate(partial(self._mean, part)) for part in parts)
        self._spend(2 * len(rows))
        if all(g is None for g in torch.autograd.grad(whole, self._parameters, allow_unused=True)):
            raise ValueError("the loss depends on none of params, which must be a list of tensors")
        if abs(whole - sum(halves)) > 1e-4 * sum(half.abs() for half in halves):
            raise ValueError(
                "the loss on a batch is not the mean of the losses on its halves. It must be a "
                "mean and not a sum, without dropout or batch statistics: try model.eval()"
            )
