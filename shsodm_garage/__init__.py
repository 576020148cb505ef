"""SHSODM, the stochastic homogeneous second-order descent method, for garage."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Loaded on first use, so that `shsodm --help` is quick and `optim` needs no garage.
_EXPORTS = {
    "algos": ["PPO", "SCRN", "SHSODM", "TRPO", "VPG", "VRSCRN", "VRSHSODM"],
    "estimators": ["MLPBaseline"],
    "runs.evaluate": ["load_policy"],
    "policies": ["CategoricalMLPPolicy", "DiagonalGaussianMLPPolicy"],
    "sampling": ["BatchedSampler", "GymnasiumEnv"],
}
__all__ = [
    "PPO",
    "SCRN",
    "SHSODM",
    "TRPO",
    "VPG",
    "VRSCRN",
    "VRSHSODM",
    "BatchedSampler",
    "CategoricalMLPPolicy",
    "DiagonalGaussianMLPPolicy",
    "GymnasiumEnv",
    "MLPBaseline",
    "load_policy",
]

if TYPE_CHECKING:
    from shsodm_garage.algos import PPO, SCRN, SHSODM, TRPO, VPG, VRSCRN, VRSHSODM
    from shsodm_garage.estimators import MLPBaseline
    from shsodm_garage.policies import CategoricalMLPPolicy, DiagonalGaussianMLPPolicy
    from shsodm_garage.runs.evaluate import load_policy
    from shsodm_garage.sampling import BatchedSampler, GymnasiumEnv


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
