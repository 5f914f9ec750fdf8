"""The recursion that is parallel in time equals the sequential one."""

import jax
import numpy as np
from scipy import signal

from carmajax.linalg.recursion import states


def test_blocks_of_blocks_equal_a_plain_loop():
    rng = np.random.default_rng(0)
    transition = np.array([[0.99, 0.1], [-0.1, 0.98]])
    inputs, start = rng.normal(size=(9001, 2)), rng.normal(size=2)
    system = (transition, np.eye(2), np.eye(2), np.zeros((2, 2)), 1)
    expected = signal.dlsim(system, inputs, x0=start)[1]
    np.testing.assert_allclose(jax.jit(states)(transition, inputs, start), expected, atol=1e-11)
