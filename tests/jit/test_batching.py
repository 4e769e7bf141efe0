"""Mapping with the pixels last, against JAX's own `vmap`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support.findings import warns

from tomomet._estimators.arithmetic import phasor, repeat
from tomomet._findings import Code
from tomomet._jit import compiling
from tomomet._jit.batching import pixelwise, program

RNG = np.random.default_rng(0)
MATRICES = RNG.normal(size=(37, 3, 5)).astype("f4")
VECTORS = RNG.normal(size=(37, 5)).astype("f4")


def views(matrix, vector):
    first, rest = jnp.split(matrix.T * 2, [2])
    return {
        "strided": (matrix + vector)[::2, 1::3].T - matrix[1, 2],
        "split": first.sum(0) - rest.max(0),
        "moved": jnp.stack([*matrix, vector[::-1]], axis=1).reshape(2, 10)[:, np.array([7, 0, 7])],
        "padded": jnp.pad(jnp.concatenate([vector, matrix[0]]), (1, 2), constant_values=3),
        "constant": jnp.ones(2),
    }


def sums(matrix, vector):
    long = jnp.tile(matrix.ravel(), 5)[:71] * np.arange(71, dtype="f4")
    table = np.cos(np.arange(355, dtype="f4")).reshape(5, 71)
    return (
        jnp.einsum("ij,j,kj->ki", matrix, vector, matrix[:2]),
        (long @ long, table @ long, long @ table.T, (matrix > 0).any(1), jnp.cumsum(vector)),
        jnp.outer(vector, matrix[0]),
    )


def loops(matrix, vector):
    def step(carry, row):
        count, total = carry
        return (count + 1, total * 0.5 + row * vector[count]), total.min()

    halved = repeat(lambda x: x / 2, abs(matrix[0, 0]) * 40, 4, until=lambda x: x < 3)
    return lax.scan(step, (0, jnp.zeros(5)), matrix, reverse=True), halved


def unknown_operations(matrix, vector):
    inner = pixelwise.pixelwise(lambda a, b: a @ b)(matrix, vector)
    return vector[matrix[0].argmax()], jnp.cbrt(matrix), inner


@pytest.mark.parametrize("function", [views, sums, loops, unknown_operations])
@pytest.mark.parametrize("shared", [False, True], ids=["per pixel", "shared"])
def test_it_gives_what_vmap_gives(function, shared):
    axes = (0, None if shared else 0)
    args = (MATRICES, VECTORS[0] if shared else VECTORS)
    result = compiling.jit_for("cpu", jax.vmap(pixelwise.pixelwise(function, 16), axes))(*args)
    assert_close(result, jax.jit(jax.vmap(function, axes))(*args))


def test_the_gpus_form_gives_the_same_on_a_cpu():
    def function(matrix, vector):
        return jax.tree.leaves([part(matrix, vector) for part in (views, sums, loops)])

    trace = jax.make_jaxpr(function)(MATRICES[0], VECTORS[0])
    result = jax.jit(partial(pixelwise._on_gpu, trace=trace, block=0, per_pixel=(True, True)))(MATRICES, VECTORS)
    assert_close(result, jax.jit(jax.vmap(function))(MATRICES, VECTORS))


def test_a_block_may_be_one_pixel():
    result = compiling.jit_for("cpu", jax.vmap(pixelwise.pixelwise(views, 1)))(MATRICES, VECTORS)
    assert_close(result, jax.jit(jax.vmap(views))(MATRICES, VECTORS))


def test_one_pixel_and_nested_maps():
    def function(matrix, vector):
        return matrix @ vector

    fast = pixelwise.pixelwise(function, 16)
    assert_close(fast(MATRICES[0], VECTORS[0]), MATRICES[0] @ VECTORS[0])
    result = jax.vmap(jax.vmap(fast, (None, 0)), (0, None))(MATRICES[:4], VECTORS[:6])
    assert_close(result, np.einsum("aij,bj->abi", MATRICES[:4], VECTORS[:6]))


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setitem(compiling.CPU_OPTIONS, "xla_cpu_dropped_long_ago", True)
    with pytest.raises(Exception, match="xla_cpu_dropped_long_ago"):
        jax.jit(jnp.negative, compiler_options={"xla_cpu_dropped_long_ago": True})(VECTORS)
    assert_close(compiling.jit_for("cpu", jnp.negative)(VECTORS), -VECTORS)


def test_a_trace_that_cannot_be_read_falls_back_on_vmap(monkeypatch):
    monkeypatch.setattr(program, "translate", lambda operation, args: operation.params["renamed"])
    with warns(Code.SLOW_BATCHING):
        result = jax.vmap(pixelwise.pixelwise(unknown_operations), (0, None))(MATRICES, VECTORS[0])
    monkeypatch.undo()
    assert_close(result, jax.jit(jax.vmap(unknown_operations, (0, None)))(MATRICES, VECTORS[0]))


@pytest.mark.parametrize(
    ("setting", "value"),
    [("jax_numpy_rank_promotion", "raise"), ("jax_numpy_dtype_promotion", "strict"), ("jax_custom_jvp3", True)],
)
def test_the_users_settings_of_jax_break_nothing(setting, value):
    def function(matrix, vector):
        turned, change = jax.jvp(lambda angle: phasor(angle).imag, (matrix * vector,), (matrix,))
        return turned * (matrix > 0) + change

    if setting not in jax.config.values:
        pytest.skip("this release of jax does not have the setting")
    before = jax.config.values[setting]
    jax.config.update(setting, value)
    try:
        result = jax.vmap(pixelwise.pixelwise(function, 16))(MATRICES, VECTORS)
    finally:
        jax.config.update(setting, before)
    angles = MATRICES * VECTORS[:, None]
    assert_close(result, np.sin(angles) * (MATRICES > 0) + np.cos(angles) * MATRICES)


def assert_close(result, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=2e-5, atol=1e-4, strict=True), result, expected)
