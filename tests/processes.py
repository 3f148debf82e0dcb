"""Start the product as users do: in new processes, alone or under mpiexec."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def command(*arguments, ranks=None):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, *map(str, arguments)]


def environment(**extra):
    # os.environ, unlike the inherited one, lacks what MPI_Init in this process has added.
    return {**os.environ, **extra}


def python(*arguments, ranks=None, cwd=None, env=None, timeout=120):
    with subprocess.Popen(
        command(*arguments, ranks=ranks),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
        env=environment(**(env or {})),
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # unlike SIGKILL, this lets a launcher end its ranks
            try:
                process.wait(5)
            finally:
                process.kill()
            raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def cmlmc(*arguments, **options):
    return python("-m", "cmlmc_hpc", *arguments, **options)
