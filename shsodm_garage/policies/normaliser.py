"""Running observation statistics that travel with the network's weights."""

from typing import Any

import torch
from torch import Tensor, nn


class ObservationNormaliser(nn.Module):
    """Standardises by all observations given to `update`; at first, by mean 0 and variance 1.

    The result does not depend on the observations' units. So that float64 observations on a large
    offset keep their detail, they are rounded to the network's precision only once the mean is
    subtracted. Its 53 bits are held as a sum of three float32s, `mean` and the two rows of
    `mean_remainder`, so that a cast of the whole network leaves them whole.

    Statistics that were saved without a remainder belong to a network that was trained with all
    the arithmetic in its own precision, and with 1e-8 added to the variance. They go on that way.

    The statistics are buffers, so every worker and snapshot has the same ones.
    """

    __constants__ = ("CLIP",)  # For torch.jit.script.
    CLIP = 10.0
    mean: Tensor
    mean_remainder: Tensor | None
    variance: Tensor
    count: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("variance", torch.ones(size))
        self.register_buffer("count", torch.tensor(0))
        self.register_buffer("mean_remainder", torch.zeros(2, size))

    @property
    def is_unit_free(self) -> bool:
        return self.mean_remainder is not None

    @property
    def precise_mean(self) -> Tensor:
        """The mean with its remainder, in float64."""
        mean, remainder = self.mean.double(), self.mean_remainder
        return mean if remainder is None else mean + remainder[0] + remainder[1]

    @property
    def scale(self) -> Tensor:
        if self.mean_remainder is None:
            return (self.variance + 1e-8).rsqrt()
        # The floors are float64's rounding of the mean, and nearly the least float32.
        return (self.variance + (1e-15 * self.mean).square() + 1e-36).rsqrt()

    def forward(self, observations: Tensor) -> Tensor:
        if self.is_unit_free and observations.dtype == torch.float64:
            centred = (observations - self.precise_mean).to(self.mean.dtype)
        else:  # A rounded observation meets a rounded mean, so that a constant still gives 0.
            centred = observations - self.mean
        return (centred * self.scale).clamp(-self.CLIP, self.CLIP)

    @torch.no_grad()
    def update(self, observations: Tensor) -> None:
        """Merge in observations of shape (N, size), given in the precision that the task gave."""
        self.count += len(observations)
        share = len(observations) / int(self.count)
        if self.mean_remainder is None:
            observations, previous = observations.to(self.mean), self.mean
            mean = observations.mean(0)
            variance = (observations - mean).square().mean(0)
        else:
            # Measured from the first row, a constant has no variance at all.
            observations = observations.to(self.mean.device)
            origin, previous = observations[0].double(), self.precise_mean
            deviations = observations - origin
            centre = deviations.mean(0)
            mean, variance = origin + centre, deviations.sub_(centre).square_().mean(0)
        shift = mean - previous
        variance = (1 - share) * (self.variance + share * shift**2) + share * variance
        mean = previous + share * shift
        self.mean.copy_(mean)
        if self.mean_remainder is not None:
            self.mean_remainder[0] = mean - self.mean
            self.mean_remainder[1] = mean - self.mean - self.mean_remainder[0]
            variance = variance.clamp(max=torch.finfo(self.variance.dtype).max / 2)
        self.variance.copy_(variance)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        has_remainder = f"{prefix}mean_remainder" in state
        if f"{prefix}mean" in state and has_remainder != self.is_unit_free:
            self.mean_remainder = self.mean.new_zeros(2, len(self.mean)) if has_remainder else None
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.setdefault("mean_remainder", None)


def normalisers(module: nn.Module) -> list[ObservationNormaliser]:
    return [part for part in module.modules() if isinstance(part, ObservationNormaliser)]
