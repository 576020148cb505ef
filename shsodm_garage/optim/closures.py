"""A user's closure, made safe to call several times in one step."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from shsodm_garage.optim.autograd import Closure
from shsodm_garage.optim.kernels import FUSED, Unfused, plain_attention

BACKWARD: set[object] = {Tensor.backward, torch.autograd.backward}
WATCHED = {*FUSED, *BACKWARD, nn.functional.embedding, nn.functional.embedding_bag}
Stamp = tuple[Tensor, int]  # A gradient, and its version.


def repeatable(closure: Closure, device: torch.device) -> Closure:
    """Later calls draw the first one's random numbers, and leave running statistics alone.

    So dropout keeps its mask, and batch normalisation does not learn from trial points.
    """
    cuda = [device] if device.type == "cuda" else []
    first: list[Tensor] = []

    def call() -> Tensor:
        if not first:
            first.extend([torch.get_rng_state(), *map(torch.cuda.get_rng_state, cuda)])
            return closure()
        with torch.random.fork_rng(cuda), _statistics_restored():
            torch.set_rng_state(first[0])
            if cuda:
                torch.cuda.set_rng_state(first[1], device)
            return closure()

    return call


@contextmanager
def _statistics_restored() -> Iterator[None]:
    saved: dict[Tensor, Tensor] = {}

    def save(module: nn.Module, inputs: object) -> None:
        if getattr(module, "track_running_stats", False):
            saved.update({x: x.clone() for x in module.buffers(False) if x not in saved})

    try:
        with nn.modules.module.register_module_forward_pre_hook(save):
            yield
    finally:
        for buffer, values in saved.items():
            buffer.data.copy_(values)


def second_order(
    closure: Closure, parameters: Sequence[Tensor] = (), ours: list[Stamp] | None = None
) -> Closure:
    """Have a closure that was written for first-order methods leave a graph to differentiate twice.

    If it calls `backward`, the loss is the sum of what it calls it on, whatever it returns.
    `ours` has the stamps of the gradients that earlier calls left, and is kept up to date.
    """
    ours = [] if ours is None else ours

    def call() -> Tensor:
        with _SecondOrder(parameters, ours) as mode, plain_attention():
            loss = closure()
        if not mode.losses:
            return loss
        if mode.foreign_gradients():
            raise ValueError(
                "the closure changes .grad after backward, as clipping does, but HSODM "
                "differentiates the loss itself. Bound its step with radius= instead"
            )
        return sum(mode.losses[1:], mode.losses[0])

    return call


class _SecondOrder(Unfused):
    """One mode does both jobs, since each mode adds microseconds to every operation."""

    def __init__(self, parameters: Sequence[Tensor], ours: list[Stamp]) -> None:
        super().__init__()
        self._parameters = parameters
        self._ours = ours
        self.losses: list[Tensor] = []

    def foreign_gradients(self) -> list[Tensor]:
        """Each `.grad` that is not as the closure's last `backward` left it."""
        known = {(id(grad), version) for grad, version in self._ours}
        grads = [p.grad for p in self._parameters if p.grad is not None]
        return [grad for grad in grads if (id(grad), grad._version) not in known]

    def __torch_function__(
        self, function: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        kwargs = kwargs or {}
        if function not in WATCHED:  # This runs for every operation, and must be quick.
            return function(*args, **kwargs)
        if function in BACKWARD:
            self._backward(function, args, kwargs)
            return None
        if function is nn.functional.embedding:
            kwargs["sparse"] = False  # The same gradient, but one that has a derivative.
        elif function is nn.functional.embedding_bag and args[1].requires_grad:
            raise ValueError("EmbeddingBag, sparse or not, has no second derivative: use Embedding")
        return super().__torch_function__(function, types, args, kwargs)

    def _backward(self, function: Callable, args: tuple, kwargs: dict) -> None:
        if any(kwargs.get(key) is not None for key in ("gradient", "grad_tensors", "inputs")):
            raise ValueError("a closure may call backward on a loss, without gradient or inputs")
        if not self.losses and any(grad.any() for grad in self.foreign_gradients()):
            raise ValueError(
                ".grad holds gradients from outside the closure, as under gradient accumulation, "
                "and HSODM would drop them. Put every batch in the closure, or call zero_grad"
            )
        function(*args, **{**kwargs, "retain_graph": True})
        self.losses += [args[0]] if isinstance(args[0], Tensor) else args[0]
        self._ours[:] = [(p.grad, p.grad._version) for p in self._parameters if p.grad is not None]
