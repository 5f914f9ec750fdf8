"""Members side by side give what each gives alone, and those that have ended cost nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from carmajax.core.arrays import when
from carmajax.core.lanes import members
from carmajax.core.lanes.lapack import lapack
from carmajax.core.lanes.loops import Lanes, loop_rows
from carmajax.core.lanes.target import target, tracing_for

RNG = np.random.default_rng(0)
STARTS, FLOORS = 10 ** RNG.uniform(0, 6, (23, 3)), RNG.uniform(1, 2, 23)
ACTIVE = RNG.random((23, 3)) < 0.6


def halved(starts, floor, active, lanes, watch=lambda: None):
    def step(x):
        watch()
        return x / 2, x / 2 > floor

    return loop_rows(step, starts, active, lanes)


def halvings():
    return ACTIVE * np.maximum(np.ceil(np.log2(STARTS / FLOORS[:, None])), 1)


@pytest.mark.parametrize(
    ("lanes", "accelerator"),
    [(Lanes(1), False), (Lanes(4), False), (Lanes(100), False), (Lanes(rows=2, steps=5), True)],
)
def test_every_row_ends_where_its_own_loop_does(lanes, accelerator):
    with tracing_for(abreast=True, accelerator=accelerator):
        found = jax.jit(jax.vmap(lambda *x: halved(*x, lanes)))(STARTS, FLOORS, ACTIVE)
    np.testing.assert_array_equal(found, STARTS / 2 ** halvings())
    np.testing.assert_array_equal(halved(STARTS[1], FLOORS[1], ACTIVE[1], lanes), found[1])


def test_one_lane_takes_no_idle_step():
    steps = []

    def each(*arguments):
        return halved(*arguments, Lanes(1), lambda: jax.debug.callback(lambda: steps.append(1)))

    with tracing_for(abreast=True):
        jax.jit(jax.vmap(each))(STARTS, FLOORS, ACTIVE)
    jax.effects_barrier()
    assert len(steps) == halvings().sum()


@pytest.mark.parametrize("lanes", [None, Lanes(1), Lanes(4)])
def test_a_branch_is_taken_only_for_members_that_need_it(lanes):
    seen = []

    def logarithm(x):
        jax.debug.callback(lambda y: seen.append(float(y)), x)
        return jnp.log(x)

    with tracing_for(abreast=True):
        each = jax.jit(jax.vmap(lambda x: when(x > 0, lambda: logarithm(x), 0.0 * x, lanes)))
        np.testing.assert_array_equal(each(-FLOORS), 0.0)
        jax.effects_barrier()
        assert not seen
        x = FLOORS - 1.5
        np.testing.assert_allclose(each(x), np.log(np.where(x > 0, x, 1.0)))


def test_a_large_batch_in_parts(monkeypatch):
    monkeypatch.setattr(members, "_LEAST_PART", 4)
    each = jax.vmap(lambda x, y: members.in_parts(lambda: (x * y).sum()), (0, None))
    np.testing.assert_allclose(jax.jit(each)(STARTS, FLOORS[:3]), STARTS @ FLOORS[:3])


def test_lapack_gets_only_small_calls_on_a_cpu():
    roots = RNG.normal(size=(128, 15, 15))
    matrices, right = roots @ roots.mT + np.eye(15), RNG.normal(size=(15, 5))
    with tracing_for(abreast=True):
        solved = jax.jit(jax.vmap(lambda x: lapack(jnp.linalg.solve, x, right)))
        np.testing.assert_allclose(solved(matrices), np.linalg.solve(matrices, right), atol=1e-12)
        calls = [x for x in solved.lower(matrices).as_text().splitlines() if "@lapack" in x]
    assert calls and all("2x15x15" in x and "128x" not in x for x in calls)


def told(x, y):
    """The sum, and in the hundreds what it was traced for."""
    return x + y + 100 * target().abreast + 200 * target().accelerator


def member(x, y):
    return members.as_member(told, jax.ShapeDtypeStruct((), float), 4, x, y)


def test_nested_maps_become_one_batch():
    x, y = np.arange(7.0), np.arange(3.0) / 4
    assert member(1.0, 2.0) == jax.jit(member)(1.0, 2.0) == 3.0
    table = jax.vmap(jax.vmap(member, (None, 0)), (0, None))
    np.testing.assert_array_equal(jax.jit(table)(x, y), 100 + np.add.outer(x, y))
    np.testing.assert_array_equal(jax.vmap(member)(x, x), 100 + 2 * x)
    assert jax.vmap(member)(x[:0], x[:0]).shape == (0,)


def test_a_member_is_traced_for_the_device_that_will_run_it():
    x = np.arange(7.0)
    for platform, marked in (("cpu", False), ("cuda", True)):
        exported = jax.export.export(jax.jit(jax.vmap(member)), platforms=[platform])(x, x)
        assert ("2.000000e+02" in exported.mlir_module()) == marked
