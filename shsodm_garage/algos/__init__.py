"""garage RLAlgorithms that join the estimators to the subsolvers."""

from shsodm_garage.algos.adapters import PPO, TRPO, VPG
from shsodm_garage.algos.critic import CriticSCRN, CriticSHSODM
from shsodm_garage.algos.loop import Algorithm, Row
from shsodm_garage.algos.on_policy import OnPolicyAlgorithm
from shsodm_garage.algos.scrn import SCRN
from shsodm_garage.algos.shsodm import SHSODM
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
    "CriticSCRN",
    "CriticSHSODM",
    "OnPolicyAlgorithm",
    "Row",
]
