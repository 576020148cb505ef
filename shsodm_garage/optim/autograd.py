"""A list of parameters as one vector, and a loss's derivatives with respect to it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from shsodm_garage.checks import check_finite

Closure = Callable[[], Tensor]
MODIFIED = "a tensor that the loss's derivatives need was modified in place"


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """The tensors' entries, as one vector."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def read(parameters: Sequence[Tensor]) -> Tensor:
    """A copy of the parameters, as one vector."""
    return flatten([parameter.detach() for parameter in parameters])


@torch.no_grad()
def write(parameters: Sequence[Tensor], vector: Tensor) -> None:
    """Copy one vector into the parameters."""
    pieces = vector.split([parameter.numel() for parameter in parameters])
    for parameter, piece in zip(parameters, pieces, strict=True):
        parameter.copy_(piece.view(parameter.shape))


@contextmanager
def moved(parameters: Sequence[Tensor], point: Tensor) -> Iterator[None]:
    """Visit another point. Through `.data`, so that the graph at the start stays good."""
    values = [parameter.data for parameter in parameters]
    start = read(values)
    write(values, point)
    try:
        with torch.enable_grad():  # For losses that differentiate inside the closure.
            yield
    finally:
        write(values, start)


def pull_back(
    output: Tensor, inputs: Sequence[Tensor], vector: Tensor | None, create_graph: bool = False
) -> Tensor:
    """vᵀ ∂output/∂inputs as one vector, with zeros where there is no dependence.

    Of a gradient that has kept its graph, this is Hv = ∇(gᵀv): Pearlmutter's trick. With
    `create_graph`, v must not depend on the inputs.
    """
    if not output.requires_grad:
        return torch.zeros_like(read(inputs))
    with torch.enable_grad():
        # Given v as `grad_outputs`, torch takes half a second to import SymPy and compare shapes.
        if vector is not None:
            vector = vector if create_graph else vector.detach()
            output = (output * vector.reshape_as(output)).sum()
        pieces = torch.autograd.grad(
            output, inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True
        )
        return flatten([piece.to_dense() if piece.is_sparse else piece for piece in pieces])


def custom_functions(loss: Tensor) -> set[str]:
    """The names of users' `autograd.Function`s in the graph. Autograd trusts their `backward`."""
    seen = {loss.grad_fn}
    nodes = {loss.grad_fn}
    while nodes:
        nodes = {child for node in nodes if node for child, _ in node.next_functions} - seen
        seen |= nodes
    return {node.name() for node in filter(None, seen) if isinstance(node, BackwardCFunction)}


class LossDerivatives:
    """The gradient and Hessian of `closure()` at the parameters' present values.

    One graph serves every product. It stays valid when the parameters move on, unless `lasting`
    is False, which saves a copy of them and some time in each product.
    """

    def __init__(
        self,
        parameters: Sequence[Tensor],
        closure: Closure,
        hessian_closure: Closure | None = None,
        lasting: bool = True,
    ) -> None:
        self._parameters = parameters
        with torch.enable_grad(), _saving_copies_of(parameters) if lasting else nullcontext():
            loss = self.loss = checked_loss(closure)
            try:
                self._graph = pull_back(loss, parameters, None, create_graph=not hessian_closure)
            except RuntimeError as error:
                if "modified by an inplace operation" not in str(error):
                    raise
                raise RuntimeError(MODIFIED) from error
            self.gradient = self._graph.detach()
            if hessian_closure:
                self._graph = pull_back(checked_loss(hessian_closure), parameters, None, True)

    def hvp(self, vector: Tensor) -> Tensor:
        return pull_back(self._graph, self._parameters, vector)


def checked_loss(closure: Closure) -> Tensor:
    loss = closure()
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        raise ValueError("the closure must return the loss, as a tensor of one element")
    if not loss.requires_grad:
        raise ValueError(
            "the closure's loss does not depend on any parameter that needs a gradient"
        )
    return check_finite("the loss", loss)


def _saving_copies_of(parameters: Sequence[Tensor]) -> torch.autograd.graph.saved_tensors_hooks:
    """Have autograd save copies of the parameters, in place of the parameters themselves."""
    storages = {parameter.untyped_storage().data_ptr() for parameter in parameters}

    def pack(tensor: Tensor) -> tuple[Tensor, int]:
        saved = tensor.detach()
        if saved.layout == torch.strided and saved.untyped_storage().data_ptr() in storages:
            saved = saved.clone()
        return saved, saved._version

    def unpack(packed: tuple[Tensor, int]) -> Tensor:
        saved, version = packed
        if saved._version != version:  # Hooks turn off torch's own form of this check.
            raise RuntimeError(MODIFIED)
        return saved

    return torch.autograd.graph.saved_tensors_hooks(pack, unpack)
