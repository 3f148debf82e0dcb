"""UM-Bridge servers on loopback. Run as a program, this serves a model that fails on request."""

import contextlib
import subprocess
import time

from tests.processes import ROOT, command, environment


@contextlib.contextmanager
def serving(*arguments):
    """Start a server that prints its address, and yield that address and the process."""
    with subprocess.Popen(
        command(*arguments),
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        cwd=ROOT,
        env=environment(),
    ) as process:
        try:
            url = process.stdout.readline().strip()
            assert url.startswith("http://127.0.0.1:")
            yield url, process
        finally:
            process.kill()


def main():
    import umbridge

    from examples.umbridge_server import serve

    class Sums(umbridge.Model):
        def get_input_sizes(self, config):
            return [config["size"], 1]

        def get_output_sizes(self, config):
            return [1, 1]

        def supports_evaluate(self):
            return True

        def __call__(self, parameters, config):
            fault = config.get("fault")
            if fault == "raise":
                raise RuntimeError("diverged")
            if fault == "hang":
                time.sleep(60)
            return {"short": [[1.0]], "nan": [[float("nan")], [1.0]]}.get(
                fault, [[sum(vector)] for vector in parameters]
            )

    serve([Sums("sums")], 0)


if __name__ == "__main__":
    main()
