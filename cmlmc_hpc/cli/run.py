"""``cmlmc run``: estimate E[g] to a tolerance."""

from __future__ import annotations

import argparse

from cmlmc_hpc.cli import options
from cmlmc_hpc.cli.console import EXIT_STATUS, Console
from cmlmc_hpc.runs.job import Job
from cmlmc_hpc.sampling.world import World


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    parser.add_argument("--out", metavar="F.h5", help="the file to write as the run goes on")
    parser.add_argument("--force", action="store_true", help="overwrite that file if it exists")
    options.add_json(parser)
    options.add_request(parser)
    options.add_resources(parser)


def run(arguments: argparse.Namespace, world: World) -> int:
    with Console(arguments.out, arguments.json) as console:
        job = Job(world, options.resources_from(arguments), console)
        model = options.problem_from(arguments, world)
        result = job.start(model, arguments.out, arguments.force, **options.request_from(arguments))
    return EXIT_STATUS[result.status]
