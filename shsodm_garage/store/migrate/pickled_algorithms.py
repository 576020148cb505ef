"""Algorithms and their parts in the pickles of earlier releases."""

from shsodm_garage.defaults import TARGET_STD
from shsodm_garage.estimators.critic import FactoredFisher
from shsodm_garage.estimators.critic.actions import Box
from shsodm_garage.estimators.critic.exploration import Exploration
from shsodm_garage.estimators.critic.values import Critic
from shsodm_garage.store.migrate.snapshots import (
    State,
    add_error_output,
    convert_normalisers,
    unrolled,
)
from shsodm_garage.store.migrate.unpickler import CONVERT, MOVED, REPLACED


def _normalisers(state: State) -> State:
    if state.get("_buffers", {}).get("mean_remainder", 0) is None:
        del state["_buffers"]["mean_remainder"]
    convert_normalisers(state)
    return state


class _Critic(Critic):
    def __setstate__(self, state: State) -> None:
        _, actions, hidden_sizes, _ = self._arguments
        if isinstance(actions, Box):
            add_error_output(state, hidden_sizes[-1])
        self.load_state_dict(state)
        self.__class__ = Critic  # type: ignore[assignment]


def _estimator(state: State) -> State:
    flags = {"_follows_episodes": False, "_can_fail": False, "_is_trained": True}
    return state | flags | {"exploration": Exploration(TARGET_STD)}


MOVED |= {
    "algos.baselines": "algos.adapters",
    "estimators.advantages": "estimators.trajectory.advantages",
    "estimators.critic": "estimators.trajectory.baselines",
    "estimators.variance_reduction": "estimators.trajectory.variance_reduction",
    "estimators.replayed.critic": "estimators.critic.values",
    "optim.search": "optim",
}
REPLACED["Critic"] = _Critic
CONVERT |= {
    "ObservationNormaliser": _normalisers,
    "CriticAlgorithm": lambda state: state | {"_fisher": FactoredFisher(state["_fisher_damping"])},
    "CriticEstimator": _estimator,
    "Replay": unrolled,
    "VarianceReduced": _normalisers,
}
