"""Conditions on the faces of a box."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmlmc_hpc.errors import ModelError
from cmlmc_hpc.solvers import q1
from cmlmc_hpc.solvers.grid import Array, Axes
from cmlmc_hpc.solvers.slab import Slab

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


def on_points(value: float | Callable[[Axes], Array], axes: Axes, what: str) -> Array:
    """Evaluate a number or a function of position on the product of the coordinate vectors."""
    shape = tuple(map(len, axes))
    values = np.asarray(value(np.ix_(*axes)) if callable(value) else value, dtype=float)
    try:
        values = np.broadcast_to(values, shape)
    except ValueError:
        raise ModelError(f"{what} has shape {values.shape} on {shape} points") from None
    if not np.isfinite(values).all():
        raise ModelError(f"{what} is not finite")
    return values


class BoundaryData:
    """The conditions on one slab.

    The solver finds u - ``offset``, so that a pressure of 1e7 ± 1 keeps its digits. ``lift`` holds
    that on the Dirichlet faces and ``load`` the prescribed fluxes; each is None where it is zero.
    """

    def __init__(self, slab: Slab, conditions: tuple[Condition, ...]) -> None:
        grid, self.conditions = slab.grid, conditions
        self.lift: Array | None = None
        self.load: Array | None = None
        given = []
        for face, condition in enumerate(conditions):
            axis, side = divmod(face, 2)
            plane = (*[slice(None)] * axis, slice(-1, None) if side else slice(0, 1))
            axes = list(slab.axes("nodes" if isinstance(condition, Dirichlet) else "gauss"))
            axes[axis] = np.array([side * grid.lengths[axis]])
            values = on_points(condition.value, tuple(axes), f"the value on {FACES[face]}")
            if axis == 0 and not (slab.last if side else slab.rank == 0):
                continue
            if isinstance(condition, Dirichlet):
                given.append((plane, values))
            elif values.any():
                for other, h in enumerate(grid.spacing):
                    values = values if other == axis else q1.integrate(values, other, h)
                self.load = np.zeros(slab.shape) if self.load is None else self.load
                self.load[plane] -= values
        high = slab.largest(max((values.max() for _, values in given), default=-np.inf))
        low = -slab.largest(max((-values.min() for _, values in given), default=-np.inf))
        self.offset = float(low + (high - low) / 2)
        if low < high:
            self.lift = np.zeros(slab.shape)
            for plane, values in given:
                self.lift[plane] = values - self.offset
