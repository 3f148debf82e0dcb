"""A model from scratch: u'' + k u = 0, with u(0) = 1, u'(0) = 0 and k uniform on (1, 4).

The quantity is u(1), by the leapfrog scheme. Its mean is 0.013783.

    cmlmc run examples/oscillator.py:sample --tol 1e-3
"""


def solve(stiffness, steps):
    h, u, v = 1 / steps, 1.0, 0.0
    for _ in range(steps):
        v = v - 0.5 * h * stiffness * u
        u = u + h * v
        v = v - 0.5 * h * stiffness * u
    return u


def sample(level, count, rng):
    stiffness = rng.uniform(1, 4, count)  # the same inputs for both levels
    fine = solve(stiffness, 2 * 2**level)
    coarse = solve(stiffness, 2**level) if level else None
    return fine, coarse
