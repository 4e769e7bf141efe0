"""Stacks that are not what they claim to be, and hard ones that are."""

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from numpy.testing import assert_array_equal
from support import small_stacks as small
from support.findings import warns
from support.small_stacks import KZ, write_each

from tomomet import TomometError, open_stack
from tomomet._findings import Code
from tomomet._readers.stack.layout import conform

SHAPE = (160, 200)
LINES, SAMPLES = np.ogrid[: SHAPE[0], : SHAPE[1]]
HILLS = 60 * np.sin(SAMPLES / 17) * np.cos(LINES / 23)
MATRIX = ("azimuth", "range", "track_i", "track_j")


def white(seed, *leading):
    return np.random.default_rng(seed).normal(size=(*leading, *SHAPE, 2)) @ [1, 1j]


def scene(height=12.0, coherence=0.8, kz=KZ, blur=0):
    speckle = np.sqrt(coherence) * white(0) + np.sqrt(1 - coherence) * white(1, len(kz))
    speckle = scipy.ndimage.gaussian_filter(speckle, (0, blur, blur)) if blur else speckle
    return (speckle * np.exp(1j * kz[:, None, None] * height)).astype("c8")


def matrices(slc):
    blocks = slc.reshape(len(slc), 32, 5, 40, 5)
    return np.einsum("iakrl,jakrl->arij", blocks, blocks.conj()) / 25


def check(values, kz=KZ):
    data = {"slc": (("track", "azimuth", "range"), values)} if values.ndim == 3 else {"covariance": (MATRIX, values)}
    return conform(xr.Dataset({**data, "kz": ("track", kz)}), "mine")


def referenced(slc):
    return slc * np.exp(-1j * np.angle(slc[0]))


def coherences(covariance):
    amplitude = np.sqrt(np.einsum("arii->ari", covariance).real)
    return covariance / amplitude[..., None] / amplitude[..., None, :]


SLC = scene()
COVARIANCE = matrices(SLC)
TEXTURE = np.exp(0.6 * white(2).real)
LAGS = np.subtract.outer(KZ, KZ)
VALID = {
    "low coherence": lambda: scene(coherence=0.05),
    "noise": lambda: scene(coherence=0, blur=1),
    "oversampled": lambda: scene(blur=1.5),
    "a city": lambda: SLC * TEXTURE,
    "hills": lambda: scene(HILLS),
    "hills as matrices": lambda: matrices(scene(HILLS)),
    "forest that grows across the scene": lambda: scene(SAMPLES / 4 + 0 * LINES),
    "phase-referenced": lambda: referenced(SLC),
    "phase-referenced city": lambda: referenced(SLC * TEXTURE),
    "phase-referenced, primary left out": lambda: referenced(scene(kz=np.r_[0.3, KZ]))[1:],
    "dark integers": lambda: np.round(SLC),
    "bright integers": lambda: np.round(7000 * SLC),
    "tiny units": lambda: 1e-15 * SLC,
    "zeros at the border": lambda: SLC * (SAMPLES > 30),
    "coherences": lambda: coherences(COVARIANCE),
    "a model at 0 m with no long lags": lambda: np.tile(np.maximum(1 - abs(LAGS) / 0.2, 0) + 0j, (9, 9, 1, 1)),
    "a model without speckle": lambda: np.exp(1j * KZ[:, None, None] * np.full(SHAPE, 9)),
    "a missing track": lambda: matrices(SLC * (KZ != 0)[:, None, None]),
}


@pytest.mark.parametrize("name", VALID)
def test_hard_but_valid_stacks_pass_in_silence(name):
    assert "notes" not in check(VALID[name]()).attrs


@pytest.mark.parametrize("name", ["tartu/calibrated.zarr", "tartu/uncalibrated.zarr", "biosar2"])
def test_real_stacks_pass_in_silence(samples, name):
    assert "notes" not in open_stack(samples / name).attrs


def test_real_images_referenced_to_their_primary_are_told_from_interferograms(samples):
    paths = sorted((samples / "tartu/rslc").glob("*.rslc"))
    slc = np.roll([np.fromfile(path, ">c8").reshape(557, 709) for path in paths], -3, axis=0)[:, 300:]
    assert "notes" not in check(referenced(slc), KZ / 1e3).attrs
    for first in (0, 1):
        with warns(Code.INTERFEROGRAMS):
            check(slc[0] * slc[first:].conj(), KZ[first:] / 1e3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda: scene(1.5 * SAMPLES + 0 * LINES), r"rises by 1\.[45]\d* m a sample along range"),
        (lambda: scene(-18.0 * SAMPLES + HILLS, coherence=0.3), "falls by 1.* along range"),
        (lambda: scene(0.7 * LINES + 0 * SAMPLES, blur=1), "along azimuth"),
        (lambda: matrices(scene(1.5 * SAMPLES + 0 * LINES)), r"rises by 7\.\d+ m"),
    ],
)
def test_a_stack_that_is_not_flattened_is_named(values, message):
    with warns(Code.NOT_FLATTENED, match=f"^mine: .*{message}"):
        check(values())


@pytest.mark.parametrize("form", ["with its power", "without it", "with ones", "with the SLC", "multilooked"])
def test_interferograms_are_named(form):
    values = SLC[0] * SLC.conj()
    values[0] = {"with ones": 1, "with the SLC": SLC[0]}.get(form, values[0])
    values = scipy.ndimage.uniform_filter(values, (1, 4, 4)) if form == "multilooked" else values
    first = int(form == "without it")
    with warns(Code.INTERFEROGRAMS):
        check(values[first:], KZ[first:])


def test_an_image_that_is_there_twice_is_named():
    with warns(Code.DUPLICATE_TRACK, match="1 and 5"):
        check(SLC[[0, 1, 2, 3, 4, 1, 6]])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda: abs(coherences(COVARIANCE)) + 0j, "have no phase"),
        (lambda: COVARIANCE.real + 0j, "have no phase"),
        (lambda: np.tril(COVARIANCE), "half filled: they hold only one triangle"),
        (lambda: np.where(np.tri(7), COVARIANCE, np.nan), "half filled: they hold only one triangle"),
        (lambda: COVARIANCE * (1 - np.eye(7)), "half filled: their diagonal"),
        (lambda: COVARIANCE * ((np.outer(KZ, KZ) == 0) | (LAGS == 0)), "half filled: 15 of the 21 pairs"),
        (lambda: np.tril(COVARIANCE) + np.tril(COVARIANCE, -1).swapaxes(2, 3), "not Hermitian"),
        (lambda: SLC.real * (1 + 1j), "same phase"),
    ],
)
def test_values_that_hold_no_heights_are_refused(values, message):
    with pytest.raises(TomometError, match=message):
        check(values())


@pytest.mark.parametrize("stored", ["f4", "f8", "i2", "whole f4", "one track", "kz"])
def test_the_wrong_byte_order_is_refused(tmp_path, stored):
    values = np.round(300 * SLC[:, :40]) if stored in ("i2", "whole f4") else SLC[:, :40].astype("c16") / 3
    dtype = stored if len(stored) == 2 and stored != "kz" else "f4"
    kz = KZ[:, None, None] + 0 * values.real
    for name, arrays in {"i": values.real.astype(dtype), "q": values.imag.astype(dtype), "kz": kz.astype("f4")}.items():
        write_each(tmp_path, name + "_{}.img", arrays, small.write_envi, big_endian=True)
    assert open_stack(tmp_path).sizes["track"] == 7
    for header in tmp_path.glob({"one track": "[iq]_4.hdr", "kz": "kz*.hdr"}.get(stored, "[iq]*.hdr")):
        header.write_text(header.read_text().replace("order = 1", "order = 0"))
    subject = "i_4 has" if stored == "one track" else ""
    with pytest.raises(TomometError, match=f"{subject}.*wrong byte order"):
        open_stack(tmp_path)


@pytest.mark.parametrize(
    ("fill", "where"),
    [
        (-9999, np.s_[:, :17]),
        (-32768 - 32768j, np.s_[3, :, -2:]),
        (np.finfo("f4").min * (1 + 1j), np.s_[:, 60:110, 70:150]),
        (9.96921e36, np.s_[:, -1]),
        (-1, np.s_[:, :, :150]),
    ],
)
def test_an_undeclared_fill_becomes_missing_data(tmp_path, fill, where):
    values, expected = SLC.copy(), SLC.copy()
    values[where], expected[where] = fill, np.nan
    small.write_raster(tmp_path / "s.tif", values)
    with warns(Code.FILL_VALUE, match="taken to mean no data") as caught:
        assert_array_equal(open_stack(tmp_path, kz=KZ)["slc"], expected)
    assert f"constant {np.real(fill):.6g}," in str(caught[0])
    with warns(Code.FILL_VALUE, match="make it NaN"):
        check(values)


def test_a_fill_is_found_in_matrices_and_after_flattening(tmp_path):
    values = COVARIANCE.copy()
    values[:3] = -9999
    xr.Dataset({"covariance": (MATRIX, values), "kz": ("track", KZ)}).to_netcdf(tmp_path / "c.nc", engine="h5netcdf")
    phase = np.random.default_rng(0).uniform(-900, 900, SLC.shape)
    small.write_raster(tmp_path / "s.tif", np.where(LINES < 3, -9999, SLC * np.exp(-1j * phase)).astype("c8"))
    small.write_raster(tmp_path / "p.tif", phase)
    for keys in ({"path": tmp_path / "c.nc"}, {"path": tmp_path, "slc": "s.tif", "kz": KZ, "flattening": "p.tif"}):
        with warns(Code.FILL_VALUE, match="9999"):
            stack = open_stack(**keys)
        assert stack.attrs["note_codes"] == ["fill_value"]
        missing = stack["covariance" if "covariance" in stack else "slc"].compute().isnull()
        assert missing.isel(azimuth=slice(3)).all()
        assert not missing.isel(azimuth=slice(3, None)).any()
