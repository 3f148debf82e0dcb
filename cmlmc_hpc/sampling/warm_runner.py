"""A runner for timings, which keeps each level's set-up out of them."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

from cmlmc_hpc.sampling.batches import Batch
from cmlmc_hpc.sampling.runner import Outcome, Runner


@dataclass
class Warmth:
    """The levels of one model that this rank has set up, and the seconds that this took."""

    levels: set[tuple[int, bool]] = field(default_factory=set)
    seconds: float = 0.0


class WarmRunner(Runner):
    """Draws one extra, untimed sample when it first meets a level."""

    def __init__(self, warmth: Warmth, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._warmth = warmth

    def run(self, batch: Batch, comm: Any = None) -> Outcome:
        # Sobol' points have a set-up of their own.
        key = batch.level, bool(batch.replicates)
        if key not in self._warmth.levels:
            began = time.perf_counter()
            super().run(batch._replace(size=1, call_size=1), comm)
            self._warmth.levels.add(key)
            self._warmth.seconds += time.perf_counter() - began
        return super().run(batch, comm)
