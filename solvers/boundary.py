"""Conditions on the faces of a box."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from cmlmc_hpc.solvers.grid import Array, Axes

# Face number 2 * axis + side.
FACES = ("x_min", "x_max", "y_min", "y_max", "z_min", "z_max")


@dataclass(frozen=True)
class Dirichlet:
    """u = ``value``: a number, or a vectorised function of the position ``x``."""

    value: float | Callable[[Axes], Array] = 0.0


@dataclass(frozen=True)
class Flux:
    """-a ∂u/∂n = ``value``, the outflow per unit area: a number or a function of ``x``."""

    value: float | Callable[[Axes], Array] = 0.0


Condition = Dirichlet | Flux
