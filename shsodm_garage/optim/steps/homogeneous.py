"""The homogeneous step, from a gradient and Hessian-vector products."""

import math
import sys
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from shsodm_garage.checks import check_count, check_positive
from shsodm_garage.optim.steps.lanczos import Lanczos, leftmost_eigenpair, random_start
from shsodm_garage.optim.steps.search import Rule, search_delta
from shsodm_garage.optim.vectors import Operator, epsilon, finite, norm


@dataclass(frozen=True)
class HomogeneousStep:
    """A step d, and what it cost.

    Attributes:
        direction: d, with the gradient's shape, type and device.
        theta: θ = −λ_min(A(δ)).
        delta: δ.
        hvp_count: Hessian-vector products taken.
        converged: Whether (H + θM)d = −g and H + θM ⪰ 0 were both confirmed to tolerance.
            g is the perturbed one, and an eigenvalue within 10 ulp of ‖H‖ counts as 0.
        norm: ‖d‖, in the metric if there is one.
        decrease: −(gᵀd + ½dᵀHd), the reduction that the quadratic model predicts.
        ritz_min: The least eigenvalue of the projected Hessian; NaN if the basis is empty.
        ritz_max: The greatest.
    """

    direction: Tensor
    theta: float
    delta: float
    hvp_count: int
    converged: bool
    norm: float
    decrease: float
    ritz_min: float
    ritz_max: float


def homogeneous_step(
    gradient: Tensor,
    hvp: Operator,
    *,
    c_e: float | None = None,
    delta: float | None = None,
    radius: float | None = None,
    metric: Operator | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    eps_ls: float = 0.0,
    eps_eig: float | None = None,
    seed: int = 0,
) -> HomogeneousStep:
    """The step d = v/t from the leftmost eigenvector [v; t] of A(δ) = [[H, g], [gᵀ, −δ]].

    With `c_e`, δ is searched for until θ = C_e‖d‖, and d is the global minimiser of

        gᵀd + ½ dᵀHd + (C_e/3) ‖d‖³.

    With `radius` alone, d minimises the quadratic model within the radius. With none of `c_e`,
    `delta` and `radius`, C_e is 1.

    Args:
        gradient: g, of shape (n,), float32 or float64.
        hvp: v ↦ Hv, for a symmetric H.
        c_e: The ratio C_e of Algorithm 1.
        delta: A fixed δ in place of the search. If t = 0 the step is v, of norm 1.
        radius: Raises δ as far as it takes to bring ‖d‖ within this.
        metric: v ↦ Mv, for a positive definite M. Every norm becomes √(dᵀMd).
        max_steps: The most products to take. The step is then the best in the basis so far.
        tol: The residual to reach, relative to ‖g‖. By default 4e-11, or 2e-5 in float32.
        eps_ls: ε_ls, the relative tolerance of the search. By default, rounding.
        eps_eig: ε_eig, the size of the perturbation. By default, the rounding of g.
        seed: Seeds the Lanczos run that looks for the hard case. No global state is used.

    Raises:
        NotFiniteError: If g or any product holds a NaN or an infinity.
    """
    if c_e is None and delta is None and radius is None:
        c_e = 1.0
    rule = Rule(c_e, delta, radius)  # It is checked before any product is taken.
    subproblem = Subproblem(gradient.detach(), hvp, metric, max_steps, tol, eps_ls, eps_eig, seed)
    return subproblem.solve(rule)


@dataclass
class Subproblem:
    """One gradient and Hessian, and the Lanczos basis that every δ and every C_e share.

    Lanczos on A(δ) from the last unit vector is Lanczos on H from g, whatever δ is. The fields
    are the arguments of `homogeneous_step`.
    """

    gradient: Tensor
    hvp: Operator
    metric: Operator | None = None
    max_steps: int | None = None
    tol: float | None = None
    eps_ls: float = 0.0
    eps_eig: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        gradient = self.gradient
        if gradient.dim() != 1 or len(gradient) == 0:
            raise ValueError(f"gradient must be a vector, not of shape {tuple(gradient.shape)}")
        if gradient.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"gradient must be float32 or float64, not {gradient.dtype}")
        check_count(max_steps=self.max_steps)
        check_positive(tol=self.tol, eps_ls=self.eps_ls or None, eps_eig=self.eps_eig)
        self._gradient_norm = finite("the gradient", norm(gradient))
        self._limit = self.max_steps or math.inf  # On the products of `_lanczos`.
        self._tol = self.tol or epsilon(gradient) ** (2 / 3)
        self._search_products = 0
        self._lanczos = Lanczos(self.hvp, gradient, self.metric)
        if self._gradient_norm:
            self._lanczos.add(gradient, 1)
            self._lanczos.extend(1, self._limit)  # One vector is so seldom enough: do not test it.

    @property
    def hvp_count(self) -> int:
        return self._lanczos.hvp_count + self._search_products

    def solve(self, rule: Rule) -> HomogeneousStep:
        """The step that meets `rule`, hard case included. The basis is kept for the next."""
        step = self._solve_in_basis(rule)
        if not step.converged or len(self._lanczos.basis) == len(self.gradient):
            return step
        # A basis grown from g is blind to eigenvectors that are orthogonal to g: the hard case.
        spare = self._limit - self._lanczos.hvp_count - 1  # One is kept, to take the vector in.
        if spare < 1:
            return replace(step, converged=False)
        start = random_start(self.gradient, self.seed)
        lowest = leftmost_eigenpair(self.hvp, start, self.metric, -step.theta, self._tol, spare)
        self._search_products += lowest.hvp_count
        self._limit -= lowest.hvp_count
        if lowest.value < -step.theta - 10 * epsilon(start) * lowest.spread:
            self._lanczos.add(lowest.vector, self._limit)
            step = self._solve_in_basis(rule)
        converged = step.converged and lowest.converged
        return replace(step, converged=converged, hvp_count=self.hvp_count)

    def _solve_in_basis(self, rule: Rule) -> HomogeneousStep:
        """Grow the basis until the step passes the residual test, or the products run out."""
        lanczos = self._lanczos
        if not lanczos.basis:  # g = 0
            theta = rule.least_theta
            zero = torch.zeros_like(self.gradient)
            return HomogeneousStep(zero, theta, theta, 0, True, 0.0, 0.0, math.nan, math.nan)
        while True:
            values, vectors = lanczos.ritz_pairs()
            gradient = lanczos.start @ vectors
            eps_eig = self.eps_eig or max(sys.float_info.epsilon * abs(gradient).max(), 1e-150)
            delta, theta, step = search_delta(values, gradient, rule, self.eps_ls, eps_eig)
            length = math.hypot(*step)
            t = 1.0
            if rule.delta is not None and rule.radius is None and length * self._tol > 1:
                t = 1 / length  # Zero to tolerance, so v/t is no step: take v.
                step *= t
                length = 1.0
            residual = lanczos.residual(vectors @ step, t * self.gradient)
            scale = max(self._gradient_norm, abs(theta) * residual.scale)
            converged = residual.excess <= self._tol * scale
            if converged or not lanczos.grow(residual, self._limit):
                break
        return HomogeneousStep(
            direction=residual.coordinates @ lanczos.basis.vectors,
            theta=theta,
            delta=delta,
            hvp_count=self.hvp_count,
            converged=converged,
            norm=length,
            decrease=-float(step @ (gradient + 0.5 * values * step)),
            ritz_min=float(values[0]),
            ritz_max=float(values[-1]),
        )
