"""Stacks of GeoTIFF, ENVI and ISCE files that are named by patterns or guessed."""

import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from support import small_stacks as small
from support.findings import warns
from support.small_stacks import HEIGHT, KZ, height_of, write_each, write_raster

from tomomet import TomometError, open_stack
from tomomet._findings import Code
from tomomet._readers.source import source_of
from tomomet._readers.stack.layout import conform

KZ_FIELD = small.kz_field()
SLC = small.images(KZ_FIELD)


def test_geotiffs_are_found_and_sorted_in_natural_order(tmp_path):
    folder = tmp_path / "forêt [1]"
    write_each(folder, "pass_{}.tif", SLC, first=7)
    write_each(folder, "kz_{}.tif", KZ_FIELD, first=7)
    stack = open_stack(folder)
    assert source_of(stack).guessed == {"slc": "pass_*.tif", "kz": "kz_*.tif"}
    assert stack["track"].values.tolist() == [f"pass_{number}" for number in range(7, 14)]
    assert_array_equal(stack["slc"], SLC)
    assert height_of(stack) == pytest.approx(HEIGHT, abs=0.1)


def test_envi_with_flattening_and_no_files_for_the_reference(tmp_path):
    terrain = small.terrain_phase()
    slc = small.images(KZ_FIELD, sign=-1) * np.exp(-1j * terrain)
    write_each(tmp_path, "SLC_{}_20151013_L_hv", slc, small.write_envi)
    write_each(tmp_path, "Kz_{}_20151013_L_hv", KZ_FIELD[1:], small.write_envi, first=1)
    write_each(tmp_path, "Pha_{}_20151013_L_hv", terrain[1:], small.write_envi, first=1)
    with warns(Code.UNUSED_FLATTENING, Code.NOT_FLATTENED) as caught:
        assert open_stack(tmp_path).attrs["polarization"] == "HV"
    assert len(caught) == 2
    keys = {"slc": "SLC_*", "kz": "Kz_*", "flattening": "Pha_*", "sign": "minus"}
    assert height_of(open_stack(tmp_path, **keys)) == pytest.approx(HEIGHT, abs=0.1)
    with warns(Code.NOT_FLATTENED, match="flattening_sign"):
        opposite = open_stack(tmp_path, **keys, flattening_sign="minus")
    assert_allclose(opposite["slc"], slc * np.exp(-1j * terrain), atol=1e-5)


def test_a_reference_in_the_middle_is_found_by_its_date(tmp_path):
    order = [1, 2, 3, 0, 4, 5, 6]
    for day, track in enumerate(order, 20200101):
        small.write_isce(tmp_path / f"merged/SLC/{day}/{day}.slc", SLC[track])
        if track:
            write_raster(tmp_path / f"kz/20200104_{day}.tif", KZ_FIELD[track])
    for pattern in ("merged/SLC/*/*.slc", "merged/SLC/*/*"):
        stack = open_stack(tmp_path, slc=pattern, kz="kz/*.tif")
        assert_array_equal(stack["kz"], KZ_FIELD[order])
        assert height_of(stack) == pytest.approx(HEIGHT, abs=0.1)


def test_transposed_real_and_imaginary_parts_of_several_polarizations(tmp_path):
    for name, slc in (("HH", small.images(KZ_FIELD, height=0)), ("HV", SLC)):
        write_each(tmp_path, f"{name}/SLC_{name}_Pass_{{}}_Real_part.tiff", slc.real.swapaxes(1, 2), first=1)
        write_each(tmp_path, f"{name}/SLC_{name}_Pass_{{}}_Imag_part.tiff", slc.imag.swapaxes(1, 2), first=1)
    write_each(tmp_path, "Kz/Kz_Pass_{}.tiff", KZ_FIELD.swapaxes(1, 2), first=1)
    stack = open_stack(tmp_path, axes=["range", "azimuth"], polarization=["HV", "hh"])
    assert_array_equal(stack["slc"][0], SLC)
    assert [height_of(stack.isel(polarization=n)) for n in (0, 1)] == pytest.approx([HEIGHT, 0], abs=0.1)


def test_big_endian_snap_bands(tmp_path):
    write_each(tmp_path, "stack.data/i_slv{}.img", SLC.real, small.write_envi, big_endian=True)
    write_each(tmp_path, "stack.data/q_slv{}.img", SLC.imag, small.write_envi, big_endian=True)
    assert_array_equal(open_stack(tmp_path, kz=KZ)["slc"], SLC)


def test_amplitude_and_phase_as_bands_with_no_data_and_a_mask(tmp_path):
    amplitude = np.abs(SLC)
    amplitude[2, :4] = -9999
    write_raster(tmp_path / "a.tif", amplitude, nodata=-9999)
    write_raster(tmp_path / "p.tif", np.angle(SLC))
    write_raster(tmp_path / "k.tif", KZ_FIELD, nodata=0)
    write_raster(tmp_path / "m.tif", (KZ_FIELD[1] > 0.045).astype("u1"), nodata=0)
    stack = open_stack(tmp_path, slc={"amplitude": "a.tif", "phase": "p.tif"}, kz="k.tif", mask="m.tif")
    assert_allclose(stack["slc"], np.where(amplitude < 0, np.nan, SLC), atol=1e-5)
    assert_array_equal(stack["mask"], KZ_FIELD[1] > 0.045)
    assert height_of(stack) == pytest.approx(HEIGHT, abs=0.1)


def test_complex_integers_and_scattered_reads_of_a_tall_file(tmp_path):
    slc = np.round(1000 * np.tile(SLC, (1, 20, 1)))
    write_raster(tmp_path / "s.tif", slc, dtype="complex_int16")
    stack = open_stack(tmp_path / "s.tif", kz=KZ)
    rows = [0, 3, 300, 301, 959]
    assert_array_equal(stack["slc"][[5, 1], rows, ::7], slc[[5, 1]][:, rows, ::7])


@pytest.mark.parametrize("bistatic", [False, True])
def test_kz_from_baselines_over_flat_ground(tmp_path, bistatic):
    altitude = 4000
    slant_range = np.linspace(4500, 7000, 20)
    baselines = KZ * 200
    ground_range = np.sqrt(slant_range**2 - altitude**2)
    kz = (2 if bistatic else 4) * np.pi * baselines[:, None] / (0.69 * ground_range)
    write_raster(tmp_path / "s.tif", small.images(kz[:, None] + 0 * KZ_FIELD))
    geometry = {"baselines": baselines, "wavelength": 0.69, "slant_range": (4500, 7000), "bistatic": bistatic}
    geometry["incidence"] = np.degrees(np.arccos(altitude / slant_range[[0, -1]]))
    stack = open_stack(tmp_path, slc="s.tif", kz=geometry, range=(2, 18))
    assert_allclose(stack["kz"], kz[:, 2:18])
    assert height_of(stack) == pytest.approx(HEIGHT, abs=0.15)


def test_a_map_grid_follows_sub_windows_and_slices(tmp_path):
    grid = Affine(2, 0, 500_000, 0, -3, 4_000_000)
    write_each(tmp_path, "s{}.tif", SLC, crs="EPSG:32633", transform=grid)
    stack = open_stack(tmp_path, kz=KZ, azimuth=(10, 40), range=(4, 20))
    assert stack.attrs["transform"] == [2, 0, 500_008, 0, -3, 3_999_970]
    assert (stack.attrs["azimuth_spacing"], stack.attrs["range_spacing"]) == (3, 2)
    assert conform(stack, "").attrs["transform"] == stack.attrs["transform"]
    sliced = conform(stack.isel(azimuth=slice(5, None), range=slice(None, None, 2)), "")
    assert Affine(*sliced.attrs["transform"]) @ (1.5, 0.5) == grid @ (6.5, 15.5)
    write_raster(tmp_path / "s3.tif", SLC[3], crs="EPSG:32633", transform=grid @ Affine.translation(1, 0))
    with pytest.raises(TomometError, match=r"s3\.tif: lies on another map grid"):
        open_stack(tmp_path, kz=KZ)


@pytest.mark.parametrize(
    ("name", "write"), [("s{}.tif", write_raster), ("s{}.img", small.write_envi), ("s{}.slc", small.write_isce)]
)
def test_truncated_files_are_refused_at_once(tmp_path, name, write):
    write_each(tmp_path, name, SLC, write)
    truncated = tmp_path / name.format(4)
    truncated.write_bytes(truncated.read_bytes()[:-16])
    with pytest.raises(TomometError, match=f"{truncated.name}: is truncated"):
        open_stack(tmp_path, slc=name.format("*"), kz=KZ)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"slc": "x*.tif"}, r"x\*\.tif: no raster fits"),
        ({"slc": "k*.tif"}, r"k0\.tif: is real-valued"),
        ({"slc": ["s*.tif", "tiny.tif"]}, r"tiny\.tif: is 5 x 20 samples"),
        ({"slc": ["s*.tif", "s1.tif"]}, "named twice"),
        ({"slc": ["s0.tif", "s1.tif"], "kz": [0, 0.1]}, "at least 3 tracks, not 2"),
        ({"kz": "k[0-4].tif"}, "names 7 tracks but input.kz names 5"),
        ({"kz": [0, 0.1, 0.2]}, "has 7 tracks but input.kz has 3"),
        ({"kz": [0.1] * 7}, "kz is the same for all tracks"),
        ({"kz": None}, "has no kz"),
        ({"tracks": [0, 1, 7]}, "7 in input.tracks names no single track"),
        ({"tracks": [0, 1, "s1"]}, "s1 twice"),
        ({"azimuth": (0, 49)}, r"within \[0, 48\]"),
        ({"format": "raster"}, "Did you mean rasters"),
    ],
)
def test_mistakes_are_refused(tmp_path, keys, message):
    write_each(tmp_path, "s{}.tif", SLC)
    write_each(tmp_path, "k{}.tif", KZ_FIELD)
    write_raster(tmp_path / "tiny.tif", SLC[0, :5])
    with pytest.raises(TomometError, match=message):
        open_stack(tmp_path, **{"slc": "s*.tif", "kz": "k*.tif"} | keys)


def test_paths_that_hold_no_stack(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(TomometError, match="not a stack that tomomet knows"):
            open_stack(path)
    with pytest.raises(TomometError, match=r"does not exist\. Did you mean notes\.txt"):
        open_stack(tmp_path / "note.txt")
