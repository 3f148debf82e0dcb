"""What a model is: the one contract between statistics and physics.

A model is a function ``sample(level, count, rng) -> (fine, coarse)``, or an object with that
method, or an object with ``dimension(level)`` and ``evaluate(level, normals)``. Values have shape
``(count,)``, or ``(count, k)`` for k quantities. On level 0, ``coarse`` is ignored.

A model may also declare any of these:

``rates``
    (q1, q2): the bias falls as h^q1 and the variance of the level differences as h^q2.
``refinement``
    β, the ratio of one level's mesh size to the next one's. 2 by default.
``mesh_size``
    h on level 0. 1 by default.
``cost(level)``
    The cost of one fine and coarse pair, in any unit. β^level by default.
``max_level``
    The deepest level that exists.
``names``
    The names of the k quantities.
``tol``
    The tolerance to use when the caller gives none: one number, or one per quantity.
``batch_size``
    The most level-0 samples in one call; deeper levels get fewer, in proportion to their cost.
    The number that takes 0.1 s is a good choice.
``definition``
    A JSON-ready mapping that fixes the problem. It is stored, and a resume compares it.
``memory(level, ranks)``
    The peak bytes on each of ``ranks`` processes that share one sample.
``sample_shared(level, count, rng, comm)``
    ``sample``, called at once by every rank of an mpi4py communicator, each with an equal ``rng``.
``evaluate_shared(level, normals, comm)``
    Likewise for ``evaluate``.
``take_counts()``
    Events since the last call, such as ``{"retried_solves": 1}``. They are summed in the file.
``paper_settings``
    The fields of ``Settings`` that ``preset="paper"`` sets for this model alone.

For quasi-Monte Carlo, the columns of ``normals`` should come in order of importance. A model with
both forms is sampled through ``sample`` by the Monte Carlo methods.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Pair = tuple[Array, Array | None]


def takes_normals(model: object) -> bool:
    """Return whether a model has ``dimension`` and ``evaluate``."""
    return all(callable(getattr(model, name, None)) for name in ("evaluate", "dimension"))
