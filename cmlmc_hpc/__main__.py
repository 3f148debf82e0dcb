"""``python -m cmlmc_hpc`` is the ``cmlmc`` program."""

import sys

from cmlmc_hpc.cli.main import main

sys.exit(main())
