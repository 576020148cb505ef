"""Running observation statistics that travel with the network's weights."""

import torch
from torch import Tensor, nn


class ObservationNormaliser(nn.Module):
    """Standardises by all observations given to `update`; at first, by mean 0 and variance 1.

    The result does not depend on the observations' units. So that float64 observations on a large
    offset keep their detail, they are rounded to the network's precision only once the mean is
    subtracted. Its 53 bits are held as a sum of three float32s, `mean` and the two rows of
    `mean_remainder`, so that a cast of the whole network leaves them whole.

    A feature that has varied by no more than its own rounding gives 0, whatever its value is
    later. The network has learnt nothing of it, and no scale for it is known.

    The statistics are buffers, so every worker and snapshot has the same ones.
    """

    __constants__ = ("CLIP",)  # For torch.jit.script.
    CLIP = 10.0
    mean: Tensor
    mean_remainder: Tensor
    variance: Tensor
    count: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("variance", torch.ones(size))
        self.register_buffer("count", torch.tensor(0))
        self.register_buffer("mean_remainder", torch.zeros(2, size))

    @property
    def precise_mean(self) -> Tensor:
        """The mean with its remainder, in float64."""
        return self.mean.double() + self.mean_remainder[0] + self.mean_remainder[1]

    @property
    def scale(self) -> Tensor:
        """One over each feature's standard deviation, or 0 for a constant."""
        return self.variance.rsqrt().masked_fill(self.variance == 0, 0)

    def forward(self, observations: Tensor) -> Tensor:
        if observations.dtype == torch.float64:
            centred = (observations - self.precise_mean).to(self.mean.dtype)
        else:
            centred = observations - self.mean
        return (centred * self.scale).clamp(-self.CLIP, self.CLIP)

    @torch.no_grad()
    def update(self, observations: Tensor) -> None:
        """Merge in observations of shape (N, size), given in the precision that the task gave."""
        self.count += len(observations)
        share = len(observations) / int(self.count)
        # Measured from the first row, a constant has no variance at all.
        observations = observations.to(self.mean.device)
        origin = observations[0].double()
        previous = self.precise_mean
        deviations = observations - origin
        centre = deviations.mean(0)
        shift = origin + centre - previous
        variance = deviations.sub_(centre).square_().mean(0)
        variance = (1 - share) * (self.variance + share * shift**2) + share * variance
        mean = previous + share * shift
        self.mean.copy_(mean)
        self.mean_remainder[0] = mean - self.mean
        self.mean_remainder[1] = mean - self.mean - self.mean_remainder[0]
        precision = observations.dtype if observations.is_floating_point() else torch.float64
        variance.masked_fill_(variance <= (2 * torch.finfo(precision).eps * mean).square(), 0)
        self.variance.copy_(variance.clamp(max=torch.finfo(self.variance.dtype).max / 2))


def normalisers(module: nn.Module) -> list[ObservationNormaliser]:
    """Those that `module` holds, at any depth."""
    return [part for part in module.modules() if isinstance(part, ObservationNormaliser)]
