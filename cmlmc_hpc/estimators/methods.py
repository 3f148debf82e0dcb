"""From the rounds so far to the next plan, by any method."""

from __future__ import annotations

from collections.abc import Sequence

from cmlmc_hpc.estimators.paper import decide_paper
from cmlmc_hpc.estimators.records import Decision, Goal, Hierarchy, Plan, Round
from cmlmc_hpc.estimators.run import Run
from cmlmc_hpc.estimators.settings import Settings, resolve

METHODS = ("cmlmc", "smlmc", "mc", "mlqmc")


def decide(
    method: str, goal: Goal, hierarchy: Hierarchy, settings: Settings, history: Sequence[Round]
) -> Decision:
    """Return the estimate that ``history`` supports, and what to draw next."""
    if not history:
        return Decision(None, Plan((10, 10, 10)))
    return decide_paper(Run(goal, hierarchy, resolve(None, "paper"), history))
