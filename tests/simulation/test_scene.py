"""The simulator: its scenes have the true maps that they state, and are written safely."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod
from scipy.optimize import nnls
from typer.testing import CliRunner

from tomomet import TomometError
from tomomet._cli.app import app
from tomomet._estimators.instrument import Instrument, local_geometry
from tomomet._simulation.echoes import Echoes, draw_ground_signature
from tomomet._simulation.landscape import GroundLattice, Landscape, land_cover
from tomomet._simulation.radar import Radar
from tomomet._simulation.scene import write_scene


def simulate(path, **options):
    return xr.load_dataset(write_scene(path, **options), engine="zarr")


def contents(path):
    return {file.relative_to(path): file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def slc(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("slc") / "stack.zarr", shape=(1100, 300))


@pytest.fixture(scope="module")
def nearly_exact(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("cube") / "stack.zarr", shape=(150, 131), kind="covariance", looks=10**6)


def moments_from(covariance, kz):
    """Return the power, mean and variance of the non-negative profile that fits the off-diagonal entries best."""
    pairs = np.triu_indices(7, 1)
    heights = np.arange(-3, 65, 0.5)
    steering = np.exp(1j * np.outer(np.subtract.outer(kz, kz)[pairs], heights))
    profile, _ = nnls(np.vstack([steering.real, steering.imag]), np.r_[covariance[pairs].real, covariance[pairs].imag])
    mean = np.average(heights, weights=profile)
    return profile.sum(), mean, np.average((heights - mean) ** 2, weights=profile)


def test_the_true_maps_are_the_moments_of_the_covariances(nearly_exact):
    rows, columns = (xr.DataArray(axis[::97]) for axis in np.nonzero(nearly_exact["true_power"].notnull().values))
    pixels = nearly_exact.isel(azimuth=rows, range=columns)
    covariances = pixels["covariance"].values
    power, mean, variance = np.transpose(list(map(moments_from, covariances, pixels["kz"].values.T)))
    assert mean.min() < 0.1
    assert mean.max() > 18
    np.testing.assert_allclose(power, pixels["true_power"], rtol=0.01)
    np.testing.assert_allclose(mean, pixels["true_mean_height"], atol=0.15)
    np.testing.assert_allclose(variance, pixels["true_spread"] ** 2, rtol=0.02, atol=1)
    np.testing.assert_allclose(np.einsum("pmm->p", covariances).real / 7, 1.1 * power, rtol=0.01)


@pytest.mark.parametrize(("low", "high"), [(-1, 0.1), (4, 7), (14, 30)])
def test_slc_samples_have_the_true_moments(slc, low, high):
    strip = slc.isel(range=slice(15, 285))
    chosen = ((strip["true_mean_height"] > low) & (strip["true_mean_height"] < high)).values
    assert chosen.sum() > 10_000
    samples = (strip["slc"] / np.sqrt(strip["true_power"])).values[:, chosen].astype(complex)
    # Scaling kz by a factor is the same as scaling the heights by it.
    kz = strip["kz"].values
    scale = np.broadcast_to(kz[0] / kz[0, 0], chosen.shape)[chosen]
    heights, spreads = (strip[name].values[chosen] * scale for name in ("true_mean_height", "true_spread"))
    power, mean, variance = moments_from(samples @ samples.conj().T / chosen.sum(), kz[:, 0])
    assert power == pytest.approx(1, rel=0.03)
    assert mean == pytest.approx(heights.mean(), abs=0.3)
    assert variance == pytest.approx(np.mean(spreads**2) + heights.var(), rel=0.05, abs=2)


@pytest.mark.parametrize("looks", [1, 4, 50])
def test_covariances_fluctuate_as_their_looks_say(tmp_path, nearly_exact, looks):
    scene = simulate(tmp_path / "stack.zarr", shape=(150, 131), kind="covariance", looks=looks)
    valid = scene["true_power"].notnull().values
    sample, exact = scene["covariance"].values[valid], nearly_exact["covariance"].values[valid]
    error = (sample - exact) / exact[:, :1, :1].real
    assert scene["covariance"].attrs["looks"] == looks
    np.testing.assert_array_equal(sample, sample.conj().swapaxes(1, 2))
    np.testing.assert_allclose(error.mean(axis=0), 0, atol=0.03 / np.sqrt(looks))
    np.testing.assert_allclose(looks * error.var(axis=0), 1, rtol=0.08)


@pytest.mark.parametrize("oversampling", [1, 1.5, 4])
def test_oversampling_is_the_samples_to_a_look(tmp_path, oversampling):
    scene = simulate(tmp_path / "stack.zarr", shape=(400, 200), oversampling=oversampling)
    speckle = (scene["slc"] / np.sqrt(1.1 * scene["true_power"])).values[:, 20:-20, 20:-20]
    assert np.mean(np.abs(speckle) ** 2) == pytest.approx(1, rel=0.03)
    # A flat band has a sinc for its correlation, and the squares of that sum to the samples in a look.
    for lag in (1, 2, 3):
        along = np.mean(speckle[:, lag:] * speckle[:, :-lag].conj())
        across = np.mean(speckle[:, :, lag:] * speckle[:, :, :-lag].conj())
        np.testing.assert_allclose([along, across], np.sinc(lag / np.sqrt(oversampling)), atol=0.03)


def test_the_realistic_covariances_hold_the_true_maps_once_the_instrument_is_taken_out(tmp_path):
    options = {"kind": "covariance", "looks": 10**6, "realistic": True, "phase_screens": 0.5}
    scene = simulate(tmp_path / "stack.zarr", shape=(40, 40), **options).isel(azimuth=slice(2, -2), range=slice(3, -3))
    assert scene["true_ground_height"].std() > 2
    assert scene["slope"].std() > 2
    instrument = Instrument(True, False, scene.attrs["range_bandwidth"], scene.attrs["range_window"])
    terrain = {"incidence": scene["incidence"].values, "slope": scene["slope"].values}
    kz, response, *_ = local_geometry(scene["kz"].values.T, terrain, instrument, np)
    phasors = np.exp(
        1j * (np.moveaxis(scene["true_phase"].values, 0, -1) + kz * scene["true_ground_height"].values[..., None])
    )
    hh, hv, _ = scene["covariance"].values / (phasors[..., :, None] * phasors[..., None, :].conj()) - 10**-2.7 * np.eye(
        7
    )
    ratio = draw_ground_signature(0)[0, 0].real  # HH has this many times HV's ground, and 3 times its canopy.
    ground, canopy = (hh - 3 * hv) / (ratio - 3), (ratio * hv - hh) / (ratio - 3)

    # Stand edges and rough ground blur single pixels, so the typical one is compared.
    np.testing.assert_allclose(np.median((ground / ground[..., :1, :1] - response).real, (0, 1)), 0, atol=0.04)
    assert np.median(abs(hv[..., 0, 0].real / scene["true_power"].sel(polarization="HV") - 1)) < 0.05
    # Over the shortest lag, the canopy's phase is nearly that of its mean height.
    wooded = scene["true_canopy_height"].values > 10
    centre = np.angle(canopy[..., 1, 0]) / (kz[..., 1] - kz[..., 0])
    assert np.median(abs(centre[wooded] / scene["true_canopy_mean_height"].values[wooded] - 1)) < 0.05
    mean = scene["true_ground_height"].values + centre * (canopy / hv)[..., 0, 0].real
    assert np.median(abs(scene["true_mean_height"].sel(polarization="HV").values - mean)) < 0.6


def test_the_realistic_samples_have_the_true_powers_and_polarimetry(tmp_path):
    scene = simulate(tmp_path / "stack.zarr", shape=(523, 70), realistic=True, seed=2)
    assert (scene["time"].diff("track") == np.timedelta64(3, "D")).all()
    scene = scene.where(scene["true_power"].notnull())
    power = scene["true_power"].mean(["azimuth", "range"]).values
    np.testing.assert_allclose(
        (abs(scene["slc"]) ** 2).mean(["polarization", "azimuth", "range"]), power.mean() + 10**-2.7, rtol=0.02
    )
    # The ground's double bounce opposes HH and VV, and the canopy joins them.
    signature = draw_ground_signature(2)
    hh, hv, vv = scene["slc"]
    ground = (power[0] - 3 * power[1]) / (signature[0, 0].real - 3)
    size = float(np.sqrt(power[0] * power[2]))
    assert (hh * vv.conj()).mean().item() == pytest.approx(
        ground * signature[0, 2] + power[1] - ground, abs=0.015 * size
    )
    assert abs((hh * hv.conj()).mean()) < 0.015 * size


def test_the_samples_average_to_the_covariances():
    """The two are made apart: by imaging random echoes, and by summing what each scatterer adds to a product."""
    lattice = GroundLattice(np.arange(400) * 6.7, np.zeros(1))
    radar = Radar(decorrelation_days=20)
    echoes = Echoes(Landscape(1, stand_size=500), radar, lattice, range(30), np.random.default_rng(0))
    samples = echoes.images()[1].reshape(7, -1)
    expected = echoes.covariances()[1].mean((0, 1))
    np.testing.assert_allclose(samples @ samples.conj().T / 12_000, expected, atol=0.04 * expected[0, 0].real)


def test_the_land_is_the_same_from_any_direction_and_in_any_part():
    line = np.arange(60) * 7.0 + 0.1
    landscape = Landscape(4)
    whole = landscape.sample(GroundLattice(line, line))
    turned = landscape.sample(GroundLattice(line[:40], line[:50], (line[-1] + 0.1,) * 2, 180))
    for here, there in zip(whole, turned, strict=True):
        assert np.mean(abs(here[::-1, ::-1][:40, :50] - there) < 0.05) > 0.99


def test_screens_shift_the_phases_and_change_nothing_else(tmp_path):
    clean, turned = (simulate(tmp_path / f"{size}.zarr", shape=(40, 30), phase_screens=size) for size in (0, 1))
    np.testing.assert_allclose(
        turned["slc"] * np.exp(-1j * turned["true_phase"]),
        clean["slc"].where(turned["true_phase"].notnull()),
        atol=1e-6,
    )
    np.testing.assert_allclose((turned["true_phase"] * turned["kz"]).sum("track"), 0, atol=1e-6)


def test_geometry_and_border(slc):
    np.testing.assert_allclose(slc["kz"].mean("range")[[0, -1]], [-0.155, 0.165])
    assert slc["kz"][0, 0] / slc["kz"][0, -1] > 1.1
    longitude, latitude = slc["longitude"].values, slc["latitude"].values
    for name, step in (("azimuth_spacing", (1, 0)), ("range_spacing", (0, 1))):
        distance = Geod(ellps="WGS84").inv(longitude[0, 0], latitude[0, 0], longitude[step], latitude[step])[2]
        assert distance == pytest.approx(slc.attrs[name], rel=0.01)
    missing = slc["slc"].isnull()
    np.testing.assert_array_equal(missing.any("track"), slc["true_spread"].isnull())
    assert missing.any("track").mean() > missing.all("track").mean() > 0.02
    assert not missing[:, 30:-30, 20:-20].any()


def test_forests_are_5_to_45_m_tall_with_clearings():
    height = land_cover(GroundLattice(np.arange(0, 40e3, 200), np.arange(0, 40e3, 200)), seed=3).height
    assert 0.05 < np.mean(height == 0) < 0.25
    assert (height[height > 0].min(), height.max()) == (5, 45)


@settings(max_examples=8)
@given(st.integers(0, 2**40), st.integers(0, 59), st.integers(0, 39))
def test_the_landscape_has_no_seams_between_blocks(seed, row, column):
    along, across = np.arange(60) * 130.0, np.arange(40) * 170.0
    whole = land_cover(GroundLattice(along, across), seed)
    part = land_cover(GroundLattice(along[row:], across[column:]), seed)
    np.testing.assert_allclose(part, np.array(whole)[:, row:, column:])


def test_the_seed_decides_the_scene(tmp_path):
    a, b, c = (
        write_scene(tmp_path / name, shape=(520, 9), seed=seed) for name, seed in zip("abc", (1, 1, 2), strict=True)
    )
    xr.testing.assert_identical(xr.open_zarr(a), xr.open_zarr(b))
    assert not xr.open_zarr(a)["true_spread"].equals(xr.open_zarr(c)["true_spread"])


@pytest.mark.parametrize("kind", ["slc", "covariance"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (513, 1)])
def test_any_shape_has_data(tmp_path, kind, shape):
    scene = simulate(tmp_path / "stack.zarr", shape=shape, kind=kind)
    assert scene["true_power"].shape == shape
    assert scene[kind].notnull().mean() > 0.9


def test_a_scene_is_replaced_only_when_asked_and_only_by_a_whole_one(tmp_path):
    path = write_scene(tmp_path / "stack.zarr", shape=(8, 8))
    before = contents(tmp_path)
    with pytest.raises(TomometError, match="--overwrite"):
        write_scene(path, shape=(9, 9))

    def interrupt(done, total):
        (partial,) = tmp_path.glob("stack.zarr.partial-*/new")
        assert not (partial / "kz").exists()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_scene(path, shape=(600, 9), overwrite=True, progress=interrupt)
    assert contents(tmp_path) == before
    assert simulate(path, shape=(9, 9), overwrite=True)["true_power"].shape == (9, 9)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", [".", "notes.txt", "other.zarr"])
def test_nothing_else_is_ever_replaced(tmp_path, name):
    (tmp_path / "notes.txt").write_text("mine")
    xr.Dataset({"kz": ("track", [0.1])}).to_zarr(tmp_path / "other.zarr", zarr_format=2)
    before = contents(tmp_path)
    with pytest.raises(TomometError, match="not a simulated scene"):
        write_scene(tmp_path / name, shape=(8, 8), overwrite=True)
    assert contents(tmp_path) == before


def test_the_command_passes_its_options_on(tmp_path):
    options = ["--shape", "12", "9", "--kind", "covariance", "--looks", "20", "--seed", "4"]
    options += ["--realistic", "--phase-screens", "0.3"]
    result = CliRunner().invoke(app, ["simulate", str(tmp_path / "new [1]" / "é.zarr"), *options])
    assert "new [1]" in result.output
    expected = simulate(
        tmp_path / "direct.zarr", shape=(12, 9), kind="covariance", looks=20, seed=4, realistic=True, phase_screens=0.3
    )
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "new [1]" / "é.zarr"), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--shape 0 5", "positive"),
        ("--shape 1000000000 1000000", "free"),
        ("--kind cube", "slc or covariance"),
        ("--seed -1", "seed"),
        ("--phase-screens -1", "phase screens"),
        ("--looks 9", "--kind covariance"),
        ("--kind covariance --looks 0", "looks"),
    ],
)
def test_the_command_refuses_bad_options(tmp_path, options, message):
    with pytest.raises(TomometError, match=message):
        CliRunner().invoke(app, ["simulate", str(tmp_path / "stack.zarr"), *options.split()], catch_exceptions=False)
    assert not list(tmp_path.iterdir())
