"""SHSODM, the stochastic homogeneous second-order descent method, for garage."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Loaded on first use, so that `shsodm --help` is quick and `optim` needs no garage.
_EXPORTS = {
    "algos": [
        "PPO",
        "SCRN",
        "SHSODM",
        "TRPO",
        "VPG",
        "VRSCRN",
        "VRSHSODM",
        "CriticSCRN",
        "CriticSHSODM",
    ],
    "envs": ["GymnasiumEnv"],
    "errors": ["UserError"],
    "estimators": ["MLPBaseline", "NormalisedLinearBaseline"],
    "policies": [
        "CategoricalMLPPolicy",
        "DiagonalGaussianMLPPolicy",
        "MultiCategoricalMLPPolicy",
        "SquashedGaussianMLPPolicy",
        "TwoHeadedGaussianMLPPolicy",
    ],
    "runs.run": ["Run", "resume", "train"],
    "runs.evaluate": ["evaluate", "load_policy"],
    "runs.export": ["export"],
    "sampling": ["BatchedSampler"],
}
__all__ = [name for names in _EXPORTS.values() for name in names]

if TYPE_CHECKING:
    # ruff: noqa: F401
    from shsodm_garage.algos import (
        PPO,
        SCRN,
        SHSODM,
        TRPO,
        VPG,
        VRSCRN,
        VRSHSODM,
        CriticSCRN,
        CriticSHSODM,
    )
    from shsodm_garage.envs import GymnasiumEnv
    from shsodm_garage.errors import UserError
    from shsodm_garage.estimators import MLPBaseline, NormalisedLinearBaseline
    from shsodm_garage.policies import (
        CategoricalMLPPolicy,
        DiagonalGaussianMLPPolicy,
        MultiCategoricalMLPPolicy,
        SquashedGaussianMLPPolicy,
        TwoHeadedGaussianMLPPolicy,
    )
    from shsodm_garage.runs.evaluate import evaluate, load_policy
    from shsodm_garage.runs.export import export
    from shsodm_garage.runs.run import Run, resume, train
    from shsodm_garage.sampling import BatchedSampler


def __dir__() -> list[str]:  # For completion in a notebook.
    return [*globals(), *__all__]


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
