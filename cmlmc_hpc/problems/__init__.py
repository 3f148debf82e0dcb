"""Ready-made models and the parts to build your own."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cmlmc_hpc.problems.elliptic import EllipticProblem
    from cmlmc_hpc.problems.fields import GaussianField, LogNormalField
    from cmlmc_hpc.problems.quantities import (
        BoxAverage,
        EffectivePermeability,
        Exceeds,
        FaceFlux,
        FunctionOfSolution,
        GaussianAverage,
        Integral,
        PointValue,
    )
    from cmlmc_hpc.problems.remote import UMBridgeProblem
    from cmlmc_hpc.problems.sde import SDEProblem
    from cmlmc_hpc.solvers.boundary import Dirichlet, Flux

__all__ = [
    "BoxAverage",
    "Dirichlet",
    "EffectivePermeability",
    "EllipticProblem",
    "Exceeds",
    "FaceFlux",
    "Flux",
    "FunctionOfSolution",
    "GaussianAverage",
    "GaussianField",
    "Integral",
    "LogNormalField",
    "PointValue",
    "SDEProblem",
    "UMBridgeProblem",
]

_HOMES = {
    "Dirichlet": "solvers.boundary",
    "EllipticProblem": "problems.elliptic",
    "Flux": "solvers.boundary",
    "GaussianField": "problems.fields",
    "LogNormalField": "problems.fields",
    "SDEProblem": "problems.sde",
    "UMBridgeProblem": "problems.remote",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that an SDE does not wait for the finite elements."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES.get(name, "problems.quantities")
    return getattr(importlib.import_module(f"cmlmc_hpc.{home}"), name)


def __dir__() -> list[str]:
    return __all__
