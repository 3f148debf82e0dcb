"""The mean of u(1) from the solver in umbridge_server.py, which must be running.

cmlmc run examples/umbridge_model.py:model --tol 0.03
"""

import os

from cmlmc_hpc.problems import UMBridgeProblem

model = UMBridgeProblem(
    url=os.environ.get("UMBRIDGE_URL", "http://127.0.0.1:4242"),
    name="rod",
    configs=lambda level: {"cells": 2 * 2**level},
    timeout=30,
    rates=(2, 4),
)
