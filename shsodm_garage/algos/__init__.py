"""garage RLAlgorithms that take an estimator's model through an update."""

from shsodm_garage.algos.adapters import PPO, TRPO, VPG
from shsodm_garage.algos.critic import CriticAlgorithm, CriticSCRN, CriticSHSODM
from shsodm_garage.algos.loop import Algorithm
from shsodm_garage.algos.on_policy import OnPolicyAlgorithm
from shsodm_garage.algos.second_order import SCRN, SHSODM, SecondOrderAlgorithm
from shsodm_garage.algos.variance_reduced import VRSCRN, VRSHSODM

__all__ = [
    "PPO",
    "SCRN",
    "SHSODM",
    "TRPO",
    "VPG",
    "VRSCRN",
    "VRSHSODM",
    "Algorithm",
    "CriticAlgorithm",
    "CriticSCRN",
    "CriticSHSODM",
    "OnPolicyAlgorithm",
    "SecondOrderAlgorithm",
]
