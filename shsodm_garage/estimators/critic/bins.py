"""Values as the mean of a softmax over bins, after Farebrother et al. (2024).

Fitted by cross-entropy, the few steps before a fall do not drown the small differences elsewhere.
"""

import math

import torch
from torch import Tensor

BLUR = 0.75  # A target is spread over the bins as a Gaussian of this many bins' deviation.
SHRINK = 0.998  # The most that the range shrinks in a round.


class Bins:
    """`count` bins, evenly spaced from −`limit` to `limit`."""

    def __init__(self, count: int, device: torch.device) -> None:
        self.count, self.limit, self._width = count, 1e-30, 2 / (count - 1)
        self._centres = torch.linspace(-1, 1, count, dtype=torch.float32).to(device)
        self._edges = torch.cat([self._centres, self._centres[-1:] + self._width]) - self._width / 2

    def cover(self, targets: Tensor, rewards: Tensor) -> None:
        """Keep all targets within the range, and nearly all well clear of its ends."""
        sizes, clear = targets.abs(), 1 - max(0.2, 2 * self._width)
        most = sizes.kthvalue(math.ceil(0.99 * len(sizes))).values / clear
        needed = torch.stack([most, sizes.max(), 10 * rewards.abs().mean()]).max()
        self.limit = max(SHRINK * self.limit, float(needed), 1e-30)

    def encode(self, targets: Tensor) -> Tensor:
        """The probabilities (N, count) to fit."""
        gaps = self._edges - (targets / self.limit).clamp(-1, 1)[:, None]
        below = torch.erf(gaps / (BLUR * math.sqrt(2) * self._width))
        return below.diff(dim=1) / (below[:, -1:] - below[:, :1])

    def decode(self, logits: Tensor) -> Tensor:
        """The values (...) of logits (..., count)."""
        return self.limit * (logits.softmax(-1) @ self._centres)

    def slope(self, logits: Tensor) -> Tensor:
        """The derivative of `decode` in the logits (N, count), as a share of `limit`."""
        shares = logits.softmax(1)
        return shares * (self._centres - (shares @ self._centres)[:, None])
