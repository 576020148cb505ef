"""The kind of a policy's actions, whichever library's space describes them."""

from typing import Any, Literal, NamedTuple

import numpy as np


class Actions(NamedTuple):
    """Continuous actions, one discrete choice, or several: MultiDiscrete and MultiBinary.

    Attributes:
        choices: How many there are in each discrete part.
    """

    kind: Literal["box", "discrete", "multi"]
    choices: tuple[int, ...] = ()


def actions_of(space: Any) -> Actions:
    """akro's spaces derive from the old gym's and ours from Gymnasium's, so no class tells."""
    if hasattr(space, "nvec"):
        return Actions("multi", tuple(np.ravel(space.nvec).tolist()))
    return Actions("discrete", (int(space.n),)) if hasattr(space, "n") else Actions("box")
