"""The cache of compiled functions must be quick, and must never serve stale code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.campaigns import make_stack

import tomomet
from scripts.known_answers import tiles
from tomomet._jit import cache
from tomomet._jit.cache import _load_or_compile, _source_digest
from tomomet._pipeline.device import device_calls
from tomomet._pipeline.kernels import estimate, multilook

VALUES = np.arange(4, dtype="f4")
TABLE = np.arange(5000, dtype="f4")
traces = []


def looked_up(values, unused, *, factor):
    traces.append(factor)
    return jnp.cumsum(jnp.asarray(TABLE)[values.astype("i4") + 2500]) * factor


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that calls `looked_up` as a new process with some source would, and says if it was traced."""
    monkeypatch.setattr(cache, "_cache_folder", lambda: tmp_path)
    monkeypatch.setattr(cache, "_load_or_compile", _load_or_compile.__wrapped__)
    monkeypatch.setitem(globals(), "TABLE", TABLE + np.random.default_rng().integers(2**16))  # New to JAX's cache.

    def call(source="first", factor=2):
        monkeypatch.setattr(cache, "_source_digest", lambda: source)
        traces.clear()
        result = cache.call(looked_up, jax.devices("cpu")[0], VALUES, VALUES, factor=factor)
        np.testing.assert_array_equal(result, np.cumsum(TABLE[2500:2504]) * factor)
        return bool(traces)

    return call


def test_a_function_is_traced_again_only_if_something_changed(start, tmp_path, monkeypatch):
    assert [start(), start(), start(factor=3), start()] == [True, False, True, False]
    assert [start("a comment edited"), start("a comment edited")] == [True, False]
    assert len(list(tmp_path.glob("looked_up-*"))) == 2
    monkeypatch.setitem(globals(), "TABLE", np.where(np.arange(5000) == 2501, 0, TABLE))
    assert [start("a constant edited"), start("a constant edited")] == [True, False]
    assert [start(None), start(None)] == [True, True]
    with jax.enable_x64():
        assert start("a constant edited")


@pytest.mark.parametrize("kind", ["note", "looked_up"])
def test_a_damaged_file_is_not_used(start, tmp_path, kind):
    start()
    (file,) = tmp_path.glob(f"{kind}-*")
    file.write_bytes(file.read_bytes()[:-1] + b"?")
    assert start()
    start()


def test_source_that_changed_under_a_running_process_has_no_digest(tmp_path, monkeypatch):
    (tmp_path / "edited.py").write_text("")
    monkeypatch.setattr(cache, "PACKAGE", tmp_path)
    assert _source_digest.__wrapped__() is None


def test_the_estimators_are_compiled_once_whatever_the_window_and_the_scene(monkeypatch):
    def record_key(function, *key, original=_load_or_compile):
        keys.setdefault(function, set()).add(key)
        return original(function, *key)

    keys = {}
    monkeypatch.setattr(cache, "_load_or_compile", record_key)
    for shape, window in ((90, 72), (8, 5)), ((300, 40), (7, 7)):
        tomomet.process(make_stack(shape), window=window).compute()
    assert len(keys[multilook]) == 2
    assert len(keys[estimate]) == 1


def test_adding_the_forest_maps_leaves_the_moment_maps_function_as_it_is():
    def moments(case):
        *_, (function, arguments, options), _ = device_calls(case.tile(), case.plan, "cpu")
        assert function is estimate
        return arguments, options

    alone, both = (tiles.Case(tiles.plan_with((28, 4), forest=forest), "biomass") for forest in ((), tiles.QUAD))
    assert moments(both) == moments(alone)
