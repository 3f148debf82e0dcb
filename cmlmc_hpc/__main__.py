"""``python -m cmlmc_hpc`` is the ``cmlmc`` program."""

import os
import sys

# -m puts the current folder first on the path, where a user's random.py would hide Python's.
if sys.path[0] == os.getcwd():
    del sys.path[0]

from cmlmc_hpc.cli.main import main

sys.exit(main())
