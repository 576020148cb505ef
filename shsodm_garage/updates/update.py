"""One update: a model, a metric and a step rule, joined by a backtracking line search."""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from shsodm_garage.checks import NotFiniteError, check_finite
from shsodm_garage.errors import UserError
from shsodm_garage.estimators import Model
from shsodm_garage.updates.contract import Row, StepRule, make_rule
from shsodm_garage.updates.kfac import KFAC
from shsodm_garage.updates.metrics import Metric

BACKTRACK_RATIO = 0.8
MAX_BACKTRACKS = 15
NO_STEP: Row = {
    "Step/Accepted": 0,
    "Step/Fraction": 0.0,
    "Step/Norm": 0.0,
    "Step/KL": 0.0,
    "Step/PredictedGain": 0.0,
    "Step/SurrogateGain": 0.0,
}


class Update:
    """Holds a step rule to its contract, and finds how much of each step to take.

    Args:
        rule: The rule's class.
        settings: From `rule_settings`.
        needs_gain: Whether a step in a Fisher metric must lower the surrogate loss, as in TRPO,
            besides keeping within the trust region.

    Attributes:
        kfac: The one metric that has a memory. It is saved with the rule's state.
    """

    def __init__(
        self, rule: type[StepRule], settings: Mapping[str, object], needs_gain: bool
    ) -> None:
        self.rule: Any = make_rule(rule, settings)
        self.settings = settings
        self.kfac = KFAC()
        self._needs_gain = needs_gain

    @property
    def columns(self) -> tuple[str, ...]:
        """All that a step is known to log."""
        ours = *NO_STEP, "Solver/GradientNorm", "Solver/Curvature"
        return *ours, *getattr(self.rule, "COLUMNS", ())

    def step(self, model: Model, metric_of: Callable[[Model], Metric]) -> tuple[Tensor, Row]:
        """The change to make in the parameters, which may be 0, and the log's columns.

        Raises:
            NotFiniteError: If the gradient or the step holds a NaN or an infinity.
        """
        gradient = check_finite("the gradient", model.gradient)
        row = NO_STEP | {"Solver/GradientNorm": float(gradient.norm())}
        if not gradient.any():
            return gradient, row
        metric = metric_of(model)
        direction, columns = self._propose(model, metric)
        row |= columns
        if "Solver/Curvature" not in columns:
            row["Solver/Curvature"] = float(direction @ model.hvp(direction))
        for fraction in (BACKTRACK_RATIO**n for n in range(MAX_BACKTRACKS)):
            step = fraction * direction
            kl, gain = model.measure(step)
            if metric.max_kl is None and not math.isfinite(kl):
                raise NotFiniteError("the policy after the step is not finite")
            has_gained = gain > 0 or not self._needs_gain
            if metric.max_kl is None or (kl <= metric.max_kl and has_gained):
                bend = fraction**2 * row["Solver/Curvature"] / 2
                return step, row | {
                    "Step/Accepted": 1,
                    "Step/Fraction": fraction,
                    "Step/Norm": float(step.norm()),
                    "Step/KL": kl,
                    "Step/PredictedGain": -float(gradient @ step) - bend,
                    "Step/SurrogateGain": gain,
                }
        return torch.zeros_like(direction), row

    def state_dict(self) -> dict[str, Any]:
        """A copy. The rule's part is None if it keeps no state."""
        rule = self._plain_copy(self.rule.state_dict()) if self._has_state else None
        return {"rule": rule, "kfac": self.kfac.factors}

    def load_state_dict(self, state: Mapping[str, Any], device: torch.device) -> None:
        self.kfac.factors = state["kfac"]
        if self._has_state:
            self.rule.load_state_dict(tree_map_only(Tensor, lambda x: x.to(device), state["rule"]))

    @property
    def _name(self) -> str:
        return type(self.rule).__name__

    @property
    def _has_state(self) -> bool:
        return {"state_dict", "load_state_dict"} <= set(dir(self.rule))

    def _plain_copy(self, state: Any) -> object:
        """A snapshot that held anything else could not be opened."""
        if isinstance(state, Tensor):
            return state.detach().clone()
        if type(state) in (dict, OrderedDict):
            return {self._plain_copy(key): self._plain_copy(x) for key, x in state.items()}
        if type(state) in (list, tuple):
            return type(state)(map(self._plain_copy, state))
        if type(state) in (bool, int, float, str, type(None)):
            return state
        raise UserError(
            f"{self._name}.state_dict must give tensors and Python's own numbers, in dicts and "
            f"lists, not a {type(state).__name__}"
        )

    def _propose(self, model: Model, metric: Metric) -> tuple[Tensor, Row]:
        before = None if self._has_state else cloudpickle.dumps(self.rule.__getstate__())
        match self.rule(model, metric):
            case Tensor(shape=model.gradient.shape) as direction, dict() as columns:
                pass
            case _:
                raise UserError(
                    f"{self._name} must return a step of the gradient's shape, such as "
                    "metric.lift gives, and a dict of columns for the log"
                )
        if before and before != cloudpickle.dumps(self.rule.__getstate__()):
            raise UserError(
                f"{self._name} keeps state between steps, so it needs state_dict and "
                "load_state_dict, or its runs could not be resumed"
            )
        try:
            row = {key: x if isinstance(x, int) else float(x) for key, x in columns.items()}
        except (TypeError, ValueError, RuntimeError) as error:
            raise UserError(f"each of {self._name}'s columns must be one number: {error}") from None
        return check_finite("the step", direction.detach().to(model.gradient)), row
