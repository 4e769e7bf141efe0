"""What can be checked of the GPU path without a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.gpu_form import faults, for_cuda, gpu_form

from scripts.known_answers import tiles
from scripts.known_answers.paper import IRREGULAR
from tomomet._config.campaign import Campaign
from tomomet._estimators.kernel import ESTIMATORS
from tomomet._estimators.tomogram import proxies_pixel
from tomomet._jit.batching.pixelwise import pixelwise
from tomomet._pipeline.device import run_on_device
from tomomet._simulation.scene import write_scene
from tomomet._workflows import gpu_check
from tomomet._workflows.gpu_check import compare_devices, scene_as_tile, share_differing

CASES = {"BIOMASS": tiles.DEFAULTS["BIOMASS, 28 x 4"], **tiles.METHODS}
CASES |= {name: case for name, case in tiles.OTHERS.items() if name != "covariances"}

SECTIONS = {
    f"{method}-{order}-{weighting}": {
        "estimator": {"method": method, "order": 3 if order == "fixed" else order, "weighting": weighting}
    }
    for method, order, weighting in ESTIMATORS
}
SECTIONS["momet-fixed-identity"]["tomogram"] = {"proxies": True, "step": 20}
SECTIONS["forest"] = {"forest": {}}
ALWAYS_RUN = ("capon-auto-identity", "forest")
"""The run with the forest maps makes the default moment maps too."""
ALL_TRACKS = ("momet-fixed-identity", "momet-auto-inverse")
"""Rounding matters most to the proxies and to inverse weighting. The others get 4 tracks, which compile sooner."""


@pytest.fixture(scope="module")
def lowered():
    """Return the set of functions that have been checked, since many cases share one."""
    return set()


@pytest.mark.parametrize("name", CASES)
def test_every_tile_function_lowers_for_cuda_in_full_float32(name, lowered):
    for function, arguments, _ in CASES[name].functions():
        if (key := repr((function.__wrapped__, arguments))) not in lowered:
            assert faults(for_cuda(function, *arguments)) == []
            lowered.add(key)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in ALWAYS_RUN else pytest.mark.slow) for name in SECTIONS]
)
def test_the_gpus_form_of_a_tile_gives_the_cpus_maps(name, tmp_path):
    write_scene(tmp_path / "stack.zarr", shape=(224, 224), realistic=True)
    tracks = None if name in ALL_TRACKS else [0, 1, 3, 4]
    paths = {"input": {"path": str(tmp_path / "stack.zarr"), "tracks": tracks}, "output": {"path": "none"}}
    tile, plan = scene_as_tile(Campaign.model_validate(paths | SECTIONS[name]))
    expected = run_on_device(tile, plan, jax.devices("cpu")[0])
    with gpu_form() as programs:
        maps = run_on_device(tile, plan, jax.devices("cpu")[0])
    assert [program.platforms for program in programs] == [("cuda",)] * (4 if plan.forest else 2)
    assert {"mean_height", "canopy_height" if plan.forest else "spread"} <= set(maps)
    assert share_differing(expected, maps) <= 0.002
    for name, values in expected.items():
        assert np.isfinite(values).mean() > 0.5, name
        tolerance = 0 if name.endswith("flags") else 0.01
        close = np.isclose(maps[name], values, tolerance, tolerance * np.nanmedian(abs(values)), equal_nan=True)
        assert close.mean() > 0.99, name


def test_ground_cancellation_bears_a_kz_that_is_worked_out_twice():
    def power(covariance, kz, factor):
        return proxies_pixel(covariance, kz * factor, np.float32(0), np.array([20, 40], "f4"))["ground_cancelled_power"]

    covariance = np.exp(-0.5 * (9 * np.subtract.outer(IRREGULAR, IRREGULAR)) ** 2).astype("c8")
    factor = np.linspace(0.9, 1.3, 256, dtype="f4")
    arguments = np.tile(covariance, (256, 1, 1)), np.tile(IRREGULAR.astype("f4"), (256, 1)), factor
    function = jax.jit(jax.vmap(pixelwise(power)))
    result = jax.jit(for_cuda(function, *arguments).call)(*arguments)
    exact = function(arguments[0], arguments[1] * factor[:, None], np.ones_like(factor))  # Nothing is left to round.
    np.testing.assert_allclose(result, exact, rtol=1e-4, equal_nan=False)


@pytest.mark.parametrize("window", [(7, 7), (28, 4), (1, 1), (64, 9)])
@pytest.mark.parametrize("scene", [tiles.FRAME, (2049, 2049), (900, 130), (40000, 5000)])
def test_default_tiles_are_mostly_pixels(window, scene):
    size, padding = tiles.Case(tiles.plan_with(window), scene=scene).tiling()
    assert padding <= 0.3 or size == (32, 32)


def test_the_check_sees_faults():
    def faults_of(function):
        return faults(for_cuda(jax.jit(function), matrix))

    matrix = jax.ShapeDtypeStruct((3, 3), "f4")
    assert faults_of(lambda x: x @ x) == ["low precision"]
    assert faults_of(lambda x: jax.lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x)) == ["branch"]
    assert faults_of(lambda x: jax.lax.while_loop(lambda x: x.sum() < 9, jnp.exp, x)) == ["loop of unknown length"]
    assert faults_of(lambda x: jax.lax.fori_loop(0, x.argmax(), lambda _, x: x**2, x)) == ["loop of unknown length"]
    assert faults_of(lambda x: jax.lax.fori_loop(0, 5, lambda _, x: x**2, x)) == []
    with jax.enable_x64():
        assert faults_of(lambda x: x.astype("f8")) == ["float64"]
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        faults_of(lambda x: jax.pure_callback(np.sin, matrix, x))


@pytest.mark.parametrize(("card", "agrees"), [("healthy", True), ("faulty", False)])
def test_the_device_comparison_tells_a_faulty_card(card, agrees, monkeypatch):
    def on_a_card(tile, plan, device):
        maps = run_on_device(tile, plan, jax.devices("cpu")[0])
        return maps | {"mean_height": maps["mean_height"] + {"cpu": 0, "healthy": 0.01, "faulty": 0.3}[device]}

    monkeypatch.setattr(gpu_check, "run_on_device", on_a_card)
    (result,) = compare_devices("cpu", card, {"default": {}}, side=16, realistic=False)
    assert result.agrees == agrees
    assert result.speed > 0


def test_a_pixel_may_differ_by_little_of_its_error():
    maps = {name: np.ones(4) for name in ("mean_height", "spread", "power")}
    off = {"mean_height": np.array([1.03, 1, 1, 1]), "spread": np.array([1, np.nan, 1, 1.01])}
    off["power"] = np.array([1, 1, 1.003, 1])
    assert share_differing(maps, off) == 0.75
    assert share_differing(maps | {"mean_height_std": np.full(4, 0.4), "power_std": np.full(4, 0.02)}, off) == 0.5
