"""Running observation statistics that travel with the network's weights."""

import torch
from torch import Tensor, nn


class ObservationNormaliser(nn.Module):
    """Standardises by all observations given to `update`; at first, by mean 0 and variance 1.

    The statistics are buffers, so every worker and snapshot has the same ones. The algorithms in
    this package update them after each policy step, which keeps a batch on-policy.
    """

    CLIP = 10.0
    mean: Tensor
    variance: Tensor
    count: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("variance", torch.ones(size))
        self.register_buffer("count", torch.tensor(0))

    @property
    def scale(self) -> Tensor:
        return (self.variance + 1e-8).rsqrt()

    def forward(self, observations: Tensor) -> Tensor:
        return ((observations - self.mean) * self.scale).clamp(-self.CLIP, self.CLIP)

    @torch.no_grad()
    def update(self, observations: Tensor) -> None:
        """Merge in observations of shape (N, size)."""
        observations = observations.to(self.mean)
        self.count += len(observations)
        share = len(observations) / int(self.count)
        mean = observations.mean(0)
        variance, shift = (observations - mean).square().mean(0), mean - self.mean
        self.variance.copy_((1 - share) * (self.variance + share * shift**2) + share * variance)
        self.mean += share * shift
