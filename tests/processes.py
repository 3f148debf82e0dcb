"""Start the product as users do: in new processes, alone or under mpiexec."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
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


def model(name):
    return f"{ROOT / 'tests' / 'models.py'}:{name}"


def outcome(text):
    """The part of a --json result that a seed fixes."""
    result = json.loads(text)
    levels = [(level["drawn"], level["mean"], level["variance"]) for level in result["levels"]]
    return [result[key] for key in ("value", "error", "bias", "samples", "work")] + levels


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


@contextmanager
def started(*arguments, ranks=None, env=None):
    """Start cmlmc, and see to it that it has ended when the block does."""
    with subprocess.Popen(
        command("-m", "cmlmc_hpc", *arguments, ranks=ranks),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment(**(env or {})),
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill_tree(process.pid)


def descendants(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    try:
        children = [int(word) for path in lists for word in path.read_text().split()]
    except OSError:
        return []
    return [each for child in children for each in (child, *descendants(child))]


def kill_tree(pid):
    for each in [*descendants(pid), pid]:
        with suppress(ProcessLookupError):
            os.kill(each, signal.SIGKILL)
