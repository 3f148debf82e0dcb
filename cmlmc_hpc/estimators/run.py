"""What every method needs to know about the run so far."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from statistics import NormalDist
from types import SimpleNamespace
from typing import Any

import numpy as np

from cmlmc_hpc.errors import InputError
from cmlmc_hpc.estimators.levels import Levels
from cmlmc_hpc.estimators.records import Goal, Hierarchy, Plan, Round
from cmlmc_hpc.estimators.settings import Settings, resolve
from cmlmc_hpc.model import Array

NORMAL = NormalDist()
_DEFAULTS = resolve()


class Run:
    """The arguments of one decision, and what follows directly from them."""

    def __init__(
        self,
        goal: Goal,
        hierarchy: Hierarchy,
        settings: Settings,
        history: Sequence[Round],
        replicates: int = 0,
    ) -> None:
        self.goal, self.hierarchy, self.history = goal, hierarchy, history
        # Resolved settings hold values where their types say "or None".
        self.settings: Any = SimpleNamespace(**vars(settings))
        # The default's models also watch over the paper's algorithm, whose priors do not fit them.
        self.priors: Any = _DEFAULTS if settings.algorithm == "paper" else settings
        self.replicates = replicates
        self._costs: list[float] = []

    @cached_property
    def levels(self) -> Levels:
        """Every sample drawn."""
        return Levels.pooled(self.history)

    @cached_property
    def used(self) -> Levels:
        """The samples that enter the estimate."""
        if self.settings.reuse_samples:
            return self.levels
        whole = [r for r in self.history if r.plan.tolerance is not None]
        if whole and len(whole[-1].moments) > self.levels.deepest:
            return Levels.of(whole[-1].moments)
        return self.levels

    def costs(self, deepest: int) -> Array:
        """Return the cost of one sample on levels 0 to ``deepest``."""
        for level in range(len(self._costs), deepest + 1):
            self._costs.append(float(self.hierarchy.cost(level)))
        return np.array(self._costs[: deepest + 1])

    def work(self, samples: Sequence[int] | Array) -> float:
        """Return the cost of so many samples on each level."""
        return float(self.costs(len(samples) - 1) @ np.asarray(samples, dtype=float))

    @cached_property
    def spent(self) -> float:
        """The cost of every sample drawn."""
        return self.work(self.levels.samples) if self.history else 0.0

    @property
    def budget(self) -> float:
        """The work that may still be spent."""
        limit = self.goal.max_work
        return np.inf if limit is None else limit * (1 - 1e-12) - self.spent

    def paid(self, deepest: int) -> Array:
        """Return the samples on levels 0 to ``deepest`` that the next estimate can keep."""
        counts = np.zeros(deepest + 1)
        if self.history and self.settings.reuse_samples:
            known = self.levels.samples[: deepest + 1]
            counts[: len(known)] = known
        return counts

    def plan(self, counts: Array, tolerance: Array, theta: Array) -> Plan:
        """Return the plan that brings the estimate to these counts."""
        new = np.maximum(counts - self.paid(len(counts) - 1), 0)
        return Plan(tuple(map(int, new)), tolerance, theta, replicates=self.replicates)

    def probe(self, counts: Array) -> Plan:
        """Return the plan that brings the samples drawn to these counts. It has no tolerance."""
        if self.replicates:
            counts = np.where(counts > 0, 2 ** np.ceil(np.log2(np.maximum(counts, 1))), 0)
        drawn = (self.levels.samples if self.history else ()) + (0,) * len(counts)
        new = (max(int(wanted) - have, 0) for wanted, have in zip(counts, drawn, strict=False))
        return Plan(tuple(new), replicates=self.replicates)

    @cached_property
    def confidence_factor(self) -> float:
        """C_α. The paper rounds 1.96 to 2."""
        if self.settings.confidence_factor is not None:
            return self.settings.confidence_factor
        if self.settings.algorithm == "paper" and self.goal.confidence == 0.95:
            return 2.0
        return -NORMAL.inv_cdf((1 - self.goal.confidence) / 2)

    def tolerance(self, value: Array) -> Array:
        """Return each quantity's absolute tolerance, if its estimate is ``value``."""
        for asked in (self.goal.tol, self.goal.rel_tol):
            if len(asked) not in (1, len(value)):
                raise InputError(f"{len(asked)} tolerances were given for {len(value)} quantities")
        relative = np.array(self.goal.rel_tol)
        # The true value may be smaller than the estimate by the error itself.
        return np.maximum(self.goal.tol, np.abs(value) * (relative / (1 + relative)))
