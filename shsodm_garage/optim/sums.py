"""`minimize_sum`: Algorithm 3 on a data set, with batches that grow as their noise demands."""

import math
from collections.abc import Callable, Iterable, Sized
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import torch
from scipy.optimize import OptimizeResult
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset, default_collate

from shsodm_garage.checks import NotFiniteError, check_count
from shsodm_garage.optim.adaptive.descent import Descent
from shsodm_garage.optim.adaptive.iterate import Iterate, SolverSettings
from shsodm_garage.optim.autograd import (
    checked_loss,
    custom_functions,
    moved,
    pull_back,
    read,
    write,
)
from shsodm_garage.optim.closures import second_order
from shsodm_garage.optim.groups import Trained
from shsodm_garage.optim.minimization import solve
from shsodm_garage.optim.objectives import Function, Objective
from shsodm_garage.optim.vectors import epsilon

Data = Tensor | tuple[Tensor, ...] | Dataset
FIRST_BATCH = 256
LEAST_CHUNKS = 4  # The chunks' scatter measures the gradient's noise.
# The most noise that is borne, relative to the signal. H's is for products that cost one gradient.
GRADIENT_NOISE = 0.7
HESSIAN_NOISE = 0.3
NOT_A_MEAN = (
    "the loss on a batch is not the mean of the losses on its parts. It must be a mean over the "
    "samples and not a sum, without dropout or batch statistics: try model.eval(). A loss with "
    'class weights or a mask divides by their total: use reduction="none", and then .mean()'
)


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
        What `minimize` does, with `x` as one vector. However the run ends, `fun` and `jac` are
        those of all the data. The counts `nfev`, `njev` and `nhev` give way to `passes`, in which
        a sample's loss with its gradient counts 1, as does its product, and to the latest
        `gradient_batch` and `hessian_batch`. A callback's `fun` is that of the gradient's batch.

    Raises:
        ValueError: If the loss proves not to be a mean over the samples. `params` are as they were.
    """
    check_count(chunk=chunk)
    parameters = Trained([{"params": list(params), "lr": 1, "weight_decay": 0}]).parameters
    objective = FiniteSum(parameters, loss, data, chunk, seed)
    run = partial(solve, objective, SolverSettings(None, max_steps, None, gtol), maxiter, callback)
    result = run()
    if result.success and result.fun > objective.value(objective.start):
        result = run(result.nit)  # Small batches led uphill. On all the data, no step does.
    end = objective.finish(result.x)
    result.update(objective.counts, fun=end.loss, jac=end.gradient)
    write(parameters, result.x)
    return result


@dataclass
class Totals:
    """Sums over the chunks of the gradient's batch, each weighted by its size."""

    point: Tensor
    loss: float = 0.0
    square: float = 0.0  # Of the chunks' gradients.
    samples: int = 0
    chunks: int = 0

    def __post_init__(self) -> None:
        self.gradient = torch.zeros_like(self.point)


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
        self._parameters = parameters
        self._loss = loss
        self._chunk = chunk
        self._size = sizes[0]
        self._generator = torch.Generator().manual_seed(seed)
        self._order = torch.randperm(self._size, generator=self._generator, device="cpu")
        self._n_g = self._n_h = min(FIRST_BATCH, self._size)
        self._totals = Totals(self.start)
        self._last: Iterate | None = None
        self._spent = self._products_before = 0
        self.counts = {}

        rows = self._order[: min(chunk, 16)]
        first = checked_loss(partial(self._mean, rows))
        if all(g is None for g in torch.autograd.grad(first, parameters, allow_unused=True)):
            raise ValueError("the loss depends on none of params, which must be a list of tensors")
        if self._excess(first.item(), rows, 1e-4):
            raise ValueError(NOT_A_MEAN)

    def make_whole(self) -> bool:
        was_partial = self._n_g < self._size
        self._n_g = self._size
        self._last = None
        return was_partial

    def at(self, point: Tensor, descent: Descent) -> Iterate:
        """Move the parameters to `point`, and grow either batch if its noise calls for it."""
        write([parameter.data for parameter in self._parameters], point)  # Graphs stay good.
        self._descent = descent
        last = self._last
        batch = self._n_g
        gradient = self._gradient(point)
        self._n_g = self._next_batch(self._sum(point))
        if self._n_g != batch or not last:
            descent.stopping.forget(function=True)
        loss = self.value(point)
        if not math.isfinite(loss):
            raise NotFiniteError("the loss is not finite on some samples: is there a NaN in data?")
        hvp = self._products(point)
        products = descent.scaling.products
        if last and self._n_h < self._n_g and (step := point - last.point).any():
            # The mean of the two ends cancels the Hessian's own change, and leaves its noise.
            change = gradient - last.gradient
            error = change - (last.hvp(step) + hvp(step)) / 2
            # The dearer its products were beside a gradient, the less a larger batch would pay.
            cost = (products - self._products_before) * self._n_h / batch
            if self._square(error) > min(1, HESSIAN_NOISE * cost) ** 2 * self._square(change):
                self._n_h = min(2 * self._n_h, self._n_g)
        gradient = self._gradient(point)
        here = Iterate(point, loss, gradient, hvp, epsilon(point), self.value, self._gradient)
        here.is_opaque = lambda: custom_functions(self._mean(self._order[:1]))
        here.forcing = 0.15 if self._n_g >= 4 * self._n_h else 0.0
        self._last = here
        self._products_before = products
        return here

    def finish(self, point: Tensor) -> Iterate:
        """The user's whole loss at `point`: from one call, or from chunks that prove to add up."""
        self.make_whole()
        self._totals = Totals(point)
        end = self.at(point, self._descent)
        if self._size > self._chunk:
            # Those chunks were in the data's order, and these are shuffled. At an exact fit the
            # loss is all rounding, which a nudge to x shows.
            excess = self._excess(end.loss, self._order, 1e-5)
            if excess and excess > abs(self.value(point * (1 + 100 * end.eps)) - end.loss):
                write(self._parameters, self.start)
                raise ValueError(NOT_A_MEAN)
        return end

    def _excess(self, value: float, rows: Tensor, share: float) -> float:
        """How far the losses on parts of `rows` average from `value`, beyond `share` of their size.

        The first part is small, so that it shows the size of terms that cancel in the mean.
        """
        first = min(8, self._chunk, math.ceil(len(rows) / 2))
        parts = rows.tensor_split(list(range(first, len(rows), self._chunk)))
        means = np.array([self._mean(part).item() for part in parts])
        error = np.average(means, weights=list(map(len, parts))) - value
        return math.inf if math.isnan(error) else max(abs(error) - share * abs(means).max(), 0.0)

    def _next_batch(self, totals: Totals) -> int:
        """The norm test (Byrd, Chin, Nocedal and Wu, 2012): grow 2 to 4 times if noise nears g."""
        signal = self._square(totals.gradient / totals.samples)
        variance = (totals.square - totals.samples * signal) / max(totals.chunks - 1, 1)
        share = GRADIENT_NOISE**2 * signal / variance if variance > 0 and signal > 0 else 0.0
        wanted = math.ceil(1 / (share + 1 / self._size))  # The samples are drawn without return.
        if wanted <= self._n_g:
            return self._n_g
        grown = min(max(wanted, 2 * self._n_g), 4 * self._n_g)
        return self._size if 1.5 * grown > self._size else grown

    def _square(self, gradient: Tensor) -> float:
        return self._descent.scaling.dual_square(gradient)

    def value(self, point: Tensor) -> float:
        return self._sum(point).loss / self._n_g

    def _gradient(self, point: Tensor) -> Tensor:
        return self._sum(point).gradient / self._n_g

    def _sum(self, point: Tensor) -> Totals:
        """Most trial points are accepted, so a value comes with its gradient."""
        # Data that fit in one chunk get one call, which is the user's loss whatever it is.
        is_one_call = self._totals.samples < self._n_g == self._size <= self._chunk
        if is_one_call or not torch.equal(point, self._totals.point):
            self._totals = Totals(point)
        totals = self._totals
        whole = self._n_g == self._size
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
            totals.samples += count
            totals.chunks += 1
        return totals

    def _products(self, point: Tensor) -> Callable[[Tensor], Tensor]:
        """On a fresh part of the gradient's batch. Only one chunk's graph is kept at a time."""
        places = self._n_g - self._n_h + 1
        first = int(torch.randint(places, (), generator=self._generator, device="cpu"))
        rows = self._order[first : first + self._n_h]
        chunks = rows.split(self._chunk)

        @lru_cache(maxsize=1)
        def gradient(index: int) -> Tensor:
            loss = self._mean(chunks[index]) * (len(chunks[index]) / len(rows))
            return pull_back(loss, self._parameters, None, create_graph=True)

        turns = list(range(len(chunks)))

        def hvp(vector: Tensor) -> Tensor:
            self._spend(len(rows))
            turns.reverse()  # So that the graph that was kept comes first.
            with moved(self._parameters, point):
                images = (pull_back(gradient(k), self._parameters, vector) for k in turns)
                return sum(images, next(images))

        return hvp

    def _mean(self, rows: Tensor | slice) -> Tensor:
        indices = range(self._size)[rows] if isinstance(rows, slice) else rows
        self._spend(len(indices))
        if isinstance(self._data, tuple):
            batch = [column[rows] for column in self._data]
        else:
            items = [self._data[index] for index in np.asarray(indices).tolist()]
            with torch.device("cpu"):  # Numbers and arrays would go to torch's default device.
                batch = default_collate(items)
        arguments = batch if isinstance(batch, list | tuple) else [batch]
        with torch.enable_grad():
            return second_order(lambda: self._loss(*arguments))()

    def _spend(self, samples: int) -> None:
        self._spent += samples
        passes = self._spent / self._size
        self.counts.update(passes=passes, gradient_batch=self._n_g, hessian_batch=self._n_h)
