"""Algorithms and baselines in the pickles of earlier releases, which are built anew."""

from types import SimpleNamespace

import torch

from shsodm_garage import algos
from shsodm_garage.estimators import AdvantageEstimator, MLPBaseline
from shsodm_garage.hyperparameters import OnPolicySettings
from shsodm_garage.store.migrate import snapshots
from shsodm_garage.store.migrate.snapshots import State, convert_normalisers
from shsodm_garage.store.migrate.unpickler import CONVERT, MOVED, REPLACED, Gone
from shsodm_garage.updates.rules import Cubic, Homogeneous


def _normaliser(state: State) -> State:
    if state.get("_buffers", {}).get("mean_remainder", 0) is None:
        del state["_buffers"]["mean_remainder"]
    convert_normalisers(state)
    return state


def _baseline(old: State) -> State:
    network = old["_network"]
    sizes = [layer.in_features for layer in network[1::2]]
    spec = SimpleNamespace(observation_space=SimpleNamespace(flat_dim=sizes[0]))
    activation = "relu" if torch.nn.ReLU in map(type, network) else "tanh"
    rate = old["_optimizer"].param_groups[0]["lr"]
    new = MLPBaseline(spec, sizes[1:], rate, old["_epochs"], old["_minibatch_size"], activation)
    values = {key: old[f"_{key}"].state_dict() for key in ("network", "optimizer")}
    new.set_param_values(snapshots.flat_baseline(values | _public(old, "mean", "std")))
    return dict(vars(new))


def _on_policy(old: State) -> State:
    settings = vars(old["_advantages"]) | _public(old, "fit_first")
    if "_radius" not in old:  # garage's, whose optimiser holds the other settings.
        new = {"settings": OnPolicySettings(**settings)}
        return old | new | {"_advantages": AdvantageEstimator(**settings)}
    settings |= _rule(old) | _public(old, "radius", "trace", "fisher_steps", "fisher_stride")
    settings["norm"] = "euclidean" if old["_max_kl"] is None else "kl"
    kind = algos.SecondOrderAlgorithm
    if schedule := old.get("_schedule"):
        kind = algos.VRSHSODM
        settings |= {key: vars(schedule)[key] for key in ("period", "alpha", "smoothness")}
        settings |= {key: vars(old["_recursion"])[key] for key in ("importance", "max_weight")}
        settings["batch_floor"] = schedule.floor
        convert_normalisers(old)
    algorithm = kind(old["_env_spec"], old["policy"], old["_baseline"], old["_sampler"], **settings)
    kept = old.keys() & {"_iteration", "_step_norm", "history"}
    return vars(algorithm) | {key: old[key] for key in kept}


def _critic(old: State) -> State:
    former = vars(old["_estimator"])
    if "_fisher" in old:
        old["_fisher_damping"] = old["_fisher"].damping
    settings = _rule(old) | _public(old, "round_steps", "warmup_steps")
    settings["discount"] = None if former.get("_follows_episodes") else former["discount"]
    settings["critic_updates"], settings["critic_minibatch_size"] = former["_minibatches"]
    settings["critic_hidden_sizes"] = former["critic"].arguments[2]
    settings["critic_learning_rate"] = former["_learning_rate"]
    settings["step_states"] = former["_step_states"]
    settings["replay_size"] = former["replay"].capacity
    if "exploration" in former:
        settings["target_std"] = former["exploration"].target_std
    new = algos.CriticAlgorithm(old["policy"]._env_spec, old["policy"], old["_sampler"], **settings)
    state = new.state_dict()
    state["estimator"] = former | {key: vars(former[key]) for key in ("critic", "replay")}
    snapshots.refit_critic(state, settings)
    new.load_state_dict(state)
    return dict(vars(new))


def _rule(old: State) -> State:
    """The rule and its settings, and the others that every second-order algorithm had."""
    common = _public(old, "hessian", "fisher_damping", "device")
    if "_rule" in old:
        ours = {"c_e": old["_rule"].c_e, "delta": old["_rule"].delta}
        return common | ours | _public(old, "lanczos_steps") | {"rule": Homogeneous}
    names = "rho", "lipschitz", "inner_steps"
    ours = dict(zip(names, old.get("_cubic") or _public(old, *names).values(), strict=True))
    return common | ours | {"rule": Cubic}


def _public(old: State, *names: str) -> State:
    return {name: old[f"_{name}"] for name in names}


MOVED |= {
    "algos.baselines": "algos.adapters",
    "algos.scrn": "algos.second_order",
    "algos.shsodm": "algos.second_order",
    "estimators.critic": "estimators.trajectory.baselines",
    "estimators.variance_reduction": "estimators.trajectory.variance_reduction",
    "optim.search": "optim",
}
REPLACED["AdvantageEstimator"] = Gone
CONVERT |= {
    "ObservationNormaliser": _normaliser,
    "MLPBaseline": _baseline,
    "OnPolicyAlgorithm": _on_policy,
    "CriticAlgorithm": _critic,
}
