"""A solver behind UM-Bridge: -(a u')' = 1 on (0, 1), with u(0) = 0 and u'(1) = 0.

It takes y, sets a = exp(0.5 y[0] + 0.5 y[1] x), and returns u(1), by the midpoint rule on
config["cells"] cells. umbridge_model.py is its client.

    python examples/umbridge_server.py [PORT]
"""

import socket
import sys
from unittest import mock

import numpy as np
import umbridge
from aiohttp import web


class Rod(umbridge.Model):
    def get_input_sizes(self, config):
        return [2]

    def get_output_sizes(self, config):
        return [1]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        y = parameters[0]
        x = (np.arange(config["cells"]) + 0.5) / config["cells"]
        return [[float(np.mean((1 - x) / np.exp(0.5 * y[0] + 0.5 * y[1] * x)))]]


def serve(models, port):
    """Serve this machine alone: left to itself, umbridge listens on every network interface."""
    listener = socket.create_server(("127.0.0.1", port))
    print(f"http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
    run_app = web.run_app
    with mock.patch.object(
        web, "run_app", lambda app, **_: run_app(app, sock=listener, print=None)
    ):
        umbridge.serve_models(models, max_workers=4)


if __name__ == "__main__":
    serve([Rod("rod")], int(sys.argv[1]) if len(sys.argv) > 1 else 4242)
