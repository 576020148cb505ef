"""An L-BFGS estimate of H⁻¹, made from products that earlier steps have paid for."""

from typing import Any

import torch
from torch import Tensor

MAX_PAIRS, MIN_PAIRS = 60, 3
MAX_ENTRIES = 2**21  # Of either matrix of pairs. Beyond it, reading them rivals a product.


class Preconditioner:
    """v ↦ γ(I − SᵀR⁻ᵀY)(I − YᵀR⁻¹S)v + SᵀR⁻ᵀR⁻¹Sv, the compact form of L-BFGS.

    The rows of S and Y are pairs (s, Hs) with sᵀHs = 1, in a ring. R holds sᵢᵀyⱼ wherever pair i
    is no newer than pair j. All of it lives in `state`, so that a `state_dict` has it.
    """

    def __init__(self, state: dict[str, Any], like: Tensor) -> None:
        if "s" not in state or state["s"].dtype != like.dtype:
            size = max(MIN_PAIRS, min(MAX_PAIRS, MAX_ENTRIES // len(like)))
            s, y = like.new_zeros(2, size, len(like))
            state.update(s=s, y=y, inverse=like.new_zeros(size, size), count=0, next=0, gamma=1.0)
        self._state, count = state, state["count"]
        self._s, self._y = state["s"][:count], state["y"][:count]
        self._inverse, self._gamma = state["inverse"][:count, :count], state["gamma"]
        self._transposes = self._s.T, self._y.T, self._inverse.T

    def __call__(self, vector: Tensor) -> Tensor:
        if not self._state["count"]:
            return vector
        s_t, y_t, inverse_t = self._transposes
        weights = self._inverse.mv(self._s.mv(vector))
        rest = torch.addmv(vector, y_t, weights, beta=self._gamma, alpha=-self._gamma)
        return rest.addmv_(s_t, inverse_t.mv(weights.addmv_(self._y, rest, alpha=-1)))

    def learn(self, rows: Tensor, images: Tensor) -> None:
        """Replace the oldest pairs by these, which are conjugate and have sᵀHs = 1."""
        state = self._state
        s, y, inverse = state["s"], state["y"], state["inverse"]
        rows, images = rows[-len(s) :], images[-len(s) :]
        start = state["next"] if state["next"] + len(rows) <= len(s) else 0
        end = start + len(rows)
        if start < state["next"]:  # The ring turns early, and what it skips is the oldest.
            state["count"] = state["next"]
            inverse[state["next"] :] = inverse[:, state["next"] :] = 0
        count = max(state["count"], end)
        s[start:end], y[start:end] = rows, images
        # R is triangular by age, so dropping its oldest pairs leaves the rest of R⁻¹ as it is.
        inverse[start:end] = inverse[:, start:end] = 0
        inverse[:count, start:end] = inverse[:count, :count] @ (s[:count] @ images.T).neg_()
        inverse[start:end, start:end].fill_diagonal_(1)
        square = float(images[-1] @ images[-1])
        state.update(count=count, next=end, gamma=1 / square if square else 1.0)
