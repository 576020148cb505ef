"""Copy and pickle policies whose weights are computed, as by weight_norm or pruning."""

import copy
import copyreg
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.utils import parametrize

Policy = TypeVar("Policy", bound=nn.Module)


def copy_of(policy: Policy) -> Policy:
    make_copyable(policy)
    spec = getattr(policy, "_env_spec", None)  # It never changes, and is slow to copy.
    return copy.deepcopy(policy, {id(spec): spec})


def make_copyable(policy: nn.Module) -> None:
    """Remove torch's two obstacles to copying and pickling, without changing the policy."""
    for module in policy.modules():
        # The older wrappers keep the latest weight, with its graph, until the next call.
        for name, value in vars(module).items():
            if isinstance(value, Tensor) and not value.is_leaf:
                vars(module)[name] = value.detach()
        # The newer ones give the layer a class of its own, which refuses to be pickled.
        if parametrize.is_parametrized(module):
            copyreg.pickle(type(module), _take_apart)


def _take_apart(module: nn.Module) -> tuple[Any, ...]:
    return _put_together, (parametrize.type_before_parametrizations(module), vars(module))


def _put_together(kind: type[nn.Module], state: dict[str, Any]) -> nn.Module:
    module = kind.__new__(kind)
    vars(module).update(state)
    parametrize._inject_new_class(module)
    for name in state["_modules"]["parametrizations"]:
        parametrize._inject_property(module, name)
    copyreg.pickle(type(module), _take_apart)
    return module
