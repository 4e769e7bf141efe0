"""The reader of BIOMASS L1c stacks, on products that are written from a closed form."""

import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.env import get_gdal_config
from support.findings import ignoring, warns
from support.small_stacks import height_of

from scripts.known_answers import l1c_writer
from scripts.known_answers.l1c_writer import BASELINES, Scene, calibrated_strip, write_l1c_stack, zip_product
from tomomet import TomometError, open_stack
from tomomet._findings import Code
from tomomet._lazy import storage_of
from tomomet._readers.files.folders import File
from tomomet._readers.formats.biomass import pixels
from tomomet._readers.formats.biomass.products import list_stacks, read_annotation
from tomomet._readers.source import source_of
from tomomet._readers.stack.choices import SeveralStacksError

SCENE = Scene((100, 38))
LINES, SAMPLES = np.ogrid[:100, :38]
TRUE_SLC = calibrated_strip(SCENE, "HV", LINES, SAMPLES)


def write_stack(folder, scene=SCENE, **options):
    return write_l1c_stack(folder, scene=scene, **{"polarizations": ("HV",), "tile": 128} | options)


def only_file(product, pattern):
    (path,) = product.glob(pattern)
    return path


def edit_annotation(product, old, new):
    path = only_file(product, "annotation_coregistered/*.xml")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture(scope="module")
def quad_folder(tmp_path_factory):
    """Return a folder with a stack in four polarisations, which no test may change."""
    folder = tmp_path_factory.mktemp("L1c [é] {x}")
    write_stack(folder, polarizations=("HH", "HV", "VH", "VV"))
    return folder


@pytest.fixture
def products(quad_folder, tmp_path):
    """Return the folders of the products in a copy of that stack, which lies in `tmp_path`."""
    shutil.copytree(quad_folder, tmp_path, dirs_exist_ok=True)
    return sorted(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["quad_uncorrected", "xx_corrected"])
def test_products_of_the_official_writer_give_their_probes(samples, name):
    stack = open_stack(samples / "biomass/stacks" / name, polarization="hh")
    sigma0 = open_stack(samples / "biomass/stacks" / name, polarization="HH", radiometry="sigma0")
    for probe in json.loads((samples / "biomass/stacks/truth.json").read_text())["probes"]:
        pixel = {"azimuth": probe["line"], "range": probe["sample"]}
        at_probe = stack.isel(pixel)
        assert_allclose(at_probe["slc"], np.array(probe["corrected_HH_re_im"]) @ [1, 1j], atol=2e-3)
        assert_allclose(at_probe["kz"], -np.array(probe["kz"]), atol=1e-7)
        assert_allclose(
            [at_probe["latitude"], at_probe["longitude"]], [probe["latitude"], probe["longitude"]], atol=1e-7, rtol=0
        )
        assert_allclose(abs(sigma0["slc"][pixel] / at_probe["slc"]) ** 2, probe["sigmaNought"], rtol=1e-5)
    assert np.isnan(stack["slc"][:, :5].values).all()
    assert np.isfinite(stack["slc"][:, 13:289, 5:39].values).all()


def test_real_annotation_parses(samples):
    annotation = read_annotation(File(str(samples / "biomass/s3_sta_20260126_c09_annot_abridged.xml")))
    assert (annotation.shape, annotation.polarizations, annotation.processor_version) == (
        (20768, 1476),
        ("HH", "HV", "VH", "VV"),
        "4.5.0.dev0",
    )
    assert annotation.normal_baseline == pytest.approx(1203.7, abs=0.1)
    assert not annotation.corrects_phase
    assert annotation.primary_image != annotation.secondary_image


def test_the_real_annotation_gives_its_time_and_range_response(samples):
    annotation = read_annotation(File(str(samples / "biomass/s3_sta_20260126_c09_annot_abridged.xml")))
    assert (annotation.range_bandwidth, annotation.range_window) == (6e6, "Hamming 0.8555")
    assert annotation.start_time == "2026-01-26T05:00:44.204989"


@ignoring(Code.UNCERTAIN_SIGN)
@pytest.mark.parametrize("layout", ["current", "old"])
def test_the_geometry_comes_from_the_product(tmp_path, layout):
    write_stack(tmp_path, Scene((100, 38), slope=7), layout=layout)
    stack = open_stack(tmp_path, tracks=[0, 3, 4])
    assert_allclose(stack["incidence"], SCENE.incidence(LINES, SAMPLES), atol=1e-4)
    assert_allclose(stack["slope"], 7)
    assert (stack.attrs["range_bandwidth"], stack.attrs["range_window"]) == (6e6, "hamming 0.8555")
    assert_array_equal(stack["time"], np.array([f"2026-05-{day:02}T10:30:00.25" for day in (1, 10, 13)], "M8[ns]"))


def test_samples_kz_and_position_match_the_closed_form_up_to_the_last_pixel(quad_folder):
    with warns(Code.POLARIZATION_ASSUMED, match="Using polarisation HV"):
        stack = open_stack(quad_folder)
    assert_allclose(stack["slc"], TRUE_SLC, atol=3e-3)
    assert_allclose(stack["kz"], [-SCENE.kz(track, LINES, SAMPLES) for track in range(7)], atol=1e-7)
    assert_allclose(stack["latitude"], SCENE.latitude(LINES, SAMPLES), atol=1e-9, rtol=0)
    assert height_of(stack) == pytest.approx(SCENE.height, abs=0.6)
    assert stack.attrs["range_spacing"] == pytest.approx(45, abs=0.5)
    assert "ground" in stack.attrs["height_reference"]


@pytest.mark.parametrize("applied", ["flattening", "both"])
def test_screens_in_the_pixels_are_not_applied_again(tmp_path, applied):
    write_stack(tmp_path, applied=applied)
    slc = open_stack(tmp_path)["slc"].values
    assert_allclose(slc[:, :97, :37], TRUE_SLC[:, :97, :37], atol=3e-3)
    assert np.isnan(slc[0, 97:]).all(), "the processor's correction ends at the last node"
    assert np.isnan(slc[0, :, 37]).all()


def test_old_layout_in_degrees_is_read_and_its_sign_doubted(tmp_path):
    write_stack(tmp_path, layout="old")
    with warns(Code.UNCERTAIN_SIGN, match=r"uncertain for processor version 3\.3\.0"):
        assert_allclose(open_stack(tmp_path)["slc"], TRUE_SLC, atol=3e-3)
    assert height_of(open_stack(tmp_path, sign="plus")) == pytest.approx(-SCENE.height, abs=0.6)


def test_without_an_skp_screen_only_flattening_is_applied_whatever_the_flag(tmp_path):
    for product in write_stack(tmp_path, skp=False):
        edit_annotation(product, "<skpPhaseCorrectionFlag>false", "<skpPhaseCorrectionFlag>true")
    with warns(Code.MISSING_SKP_SCREEN):
        stack = open_stack(tmp_path)
    ground = np.array([SCENE.phase_error(track, LINES, SAMPLES) for track in range(7)])
    assert_allclose(stack["slc"][:, :97, :37], (TRUE_SLC * np.exp(-1j * ground))[:, :97, :37], atol=3e-3)
    assert "DEM" in stack.attrs["height_reference"]


@pytest.mark.parametrize("applied", ["none", "flattening", "both"])
def test_the_dem_is_the_surface_only_with_the_skp_screens_left_out(tmp_path, applied):
    products = write_stack(tmp_path, applied=applied)
    stack = open_stack(tmp_path, skp_screens=False)
    errors = np.array([SCENE.phase_error(track, LINES, SAMPLES) for track in range(7)])
    assert_allclose(stack["slc"][:, :97, :37], (TRUE_SLC * np.exp(-1j * errors))[:, :97, :37], atol=3e-3)
    assert_allclose(stack["surface"], SCENE.dem(LINES, SAMPLES), atol=1e-4)
    assert stack.attrs["vertical_datum"] == "WGS 84 ellipsoid"
    calibrated = open_stack(tmp_path)
    assert "surface" not in calibrated
    assert "input.skp_screens: false" in calibrated.attrs["height_reference"]
    if applied == "both":
        name = "skpCalibrationPhaseScreenQualityThreshold"
        edit_annotation(products[0], "</staQuality>", f"<list><{name}>0.5</{name}></list></staQuality>")
        with pytest.raises(TomometError, match="in some places only"):
            open_stack(tmp_path, skp_screens=False)


def test_leaving_out_the_one_pass_without_an_skp_screen_restores_the_ground(products, tmp_path):
    with h5py.File(only_file(products[6], "*/*.nc"), "r+") as lut:
        lut["skpPhaseCalibration/skpCalibrationPhaseScreen"][...] = -9999
    with warns(Code.MISSING_SKP_SCREEN, match="no SKP phase screen for 20260519T103000_C07"):
        open_stack(tmp_path, polarization="HV")
    assert_allclose(open_stack(tmp_path, polarization="HV", tracks=range(6))["slc"], TRUE_SLC[:6], atol=3e-3)


def test_kz_with_the_sign_of_the_baseline_means_plus(products):
    for product in products:
        with h5py.File(only_file(product, "*/*.nc"), "r+") as lut:
            lut["coregistration/waveNumbers"][...] *= -1
    with warns(Code.UNCERTAIN_SIGN, match="taken as plus"):
        assert height_of(open_stack(products[0].parent, polarization="HV")) == pytest.approx(SCENE.height, abs=0.6)


def test_no_data_and_the_date_line(tmp_path):
    scene = Scene(SCENE.shape, border=5, west=-179.995)
    write_stack(tmp_path, scene)
    stack = open_stack(tmp_path)
    assert_array_equal(np.isfinite(stack["slc"].values).all(axis=0), (LINES >= 12) & (SAMPLES >= 6))
    assert_allclose(stack["longitude"], scene.longitude(LINES, SAMPLES), atol=1e-8, rtol=0)
    assert stack.attrs["range_spacing"] == pytest.approx(45, abs=0.5)


def test_choices_and_radiometry(quad_folder):
    stack = open_stack(
        quad_folder,
        polarization=["vv", "HV"],
        tracks=[6, "C02", 20260507],
        azimuth=(13, 90),
        range=(3, 38),
        radiometry="gamma0",
    )
    gain = np.sqrt(np.tan(np.radians(SCENE.incidence(LINES, SAMPLES))))
    assert_allclose(stack["slc"].sel(polarization="HV"), (TRUE_SLC * gain)[[6, 1, 2], 13:90, 3:], atol=3e-3)
    assert stack["polarization"].values.tolist() == ["VV", "HV"]
    assert storage_of(stack.variables["slc"]).origin == {"azimuth": 13, "range": 3}
    assert stack["azimuth"][0] == 13


def test_a_pass_may_have_its_tables_on_a_grid_of_its_own(products, tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(l1c_writer, "STEP", (7, 1))
    shutil.copy(only_file(write_stack(tmp_path_factory.mktemp("finer"))[5], "*/*.nc"), only_file(products[5], "*/*.nc"))
    gain = np.sqrt(np.sin(np.radians(SCENE.incidence(LINES, SAMPLES))))
    slc = open_stack(tmp_path, polarization="HV", radiometry="sigma0")["slc"]
    assert_allclose(slc, TRUE_SLC * gain, atol=3e-3)
    assert_allclose(slc[:, [0, 50, 99], ::9], (TRUE_SLC * gain)[:, [0, 50, 99], ::9], atol=3e-3)


@pytest.mark.parametrize("compression", ["stored", "deflated"])
def test_zips_read_alike_from_threads_and_after_pickling(quad_folder, tmp_path, compression):
    folder = tmp_path / "zips [é]"
    folder.mkdir()
    for product in quad_folder.iterdir():
        zip_product(product, compression, into=folder)
    stack = open_stack(folder, polarization="HV")
    cache_size = get_gdal_config("GDAL_CACHEMAX")
    parts = [pickle.dumps(stack.isel(azimuth=slice(top, top + 10))) for top in range(0, 100, 10)]
    assert len(parts[0]) < 40_000
    with ThreadPoolExecutor(4) as pool:
        slc = np.concatenate(list(pool.map(lambda part: pickle.loads(part)["slc"].values, parts)), axis=1)
    assert_array_equal(slc, open_stack(quad_folder, polarization="HV")["slc"])
    assert list(source_of(stack).files) == sorted(map(str, folder.iterdir()))
    assert get_gdal_config("GDAL_CACHEMAX") == cache_size


def test_a_long_scene_passes_through_the_table_cache_in_blocks(quad_folder, products, tmp_path, monkeypatch):
    whole = open_stack(quad_folder, polarization="HV").load()
    monkeypatch.setattr(pixels, "MAX_CACHED_VALUES", 80)
    stack = open_stack(tmp_path, polarization="HV")
    assert_array_equal(stack["slc"], whole["slc"])
    window = {"azimuth": [99, 0, 0, 50], "range": slice(1, None, 9)}
    assert_array_equal(stack["kz"].isel(window), whole["kz"].isel(window))


def test_only_the_needed_files_in_one_flat_folder_beside_a_zip_and_without_the_primary(products, tmp_path):
    flat = tmp_path / "flat"
    flat.mkdir()
    for product in products[:3] + products[4:]:
        for file in (*product.glob("measurement/*"), *product.glob("annotation_coregistered/*")):
            shutil.copy(file, flat)
    zip_product(products[0], into=flat)
    assert_allclose(open_stack(flat, polarization="HV")["slc"], np.delete(TRUE_SLC, 3, 0), atol=3e-3)


def test_a_zip_beside_its_unpacked_copy_counts_once(products, tmp_path):
    zip_product(products[2], into=tmp_path)
    stack = open_stack(tmp_path, polarization="HV")
    assert stack.sizes["track"] == 7
    assert not any(name.endswith(".zip") for name in source_of(stack).files)


def test_several_stacks_are_listed_and_can_be_chosen(products, tmp_path):
    write_stack(tmp_path, Scene((30, 10), BASELINES[2:5]), frame=2, polarizations=("HH", "XX", "VV"))
    with pytest.raises(SeveralStacksError, match=r"(?s)holds 2 stacks.*F001.*\(7 tracks\).*F002.*\(3 tracks\)"):
        open_stack(tmp_path)
    assert open_stack(tmp_path, stack="f002", polarization="HV").attrs["polarization"] == "XX"


def test_a_listing_tells_copies_apart_and_a_damaged_stack_spoils_no_other(products, tmp_path):
    short_scene = Scene((30, 10), BASELINES[2:5], west=-179.999, direction="descending")
    for stamp in ("01_E2OS6Z", "02_DZZZZZ"):
        for product in write_stack(
            tmp_path / "later", short_scene, frame=2, cycle=4, start=date(2026, 7, 1), stamp=stamp
        ):
            only_file(product, "*.xml").unlink()
    zip_product(products[1]).write_bytes(b"PK")
    damaged, old, new = list_stacks(tmp_path)
    assert (damaged.passes, damaged.direction, damaged.path) == (6, "ascending", str(tmp_path))
    assert f"{products[1].name}.zip: is truncated" in damaged.problem
    assert (new.start.date(), new.end.date(), new.passes) == (date(2026, 7, 1), date(2026, 7, 7), 3)
    assert (new.direction, new.problem, new.path) == ("descending", None, str(tmp_path / "later"))
    assert new.footprint.area == pytest.approx(29 * 9 * (5.9e-5 * 3.97e-4 + 8.4e-5 * 1.25e-5))
    assert damaged.acquisition != old.acquisition == new.acquisition
    assert old.processing < new.processing
    stack = open_stack(tmp_path, stack=new.name)
    assert all("02_DZZZZZ" in name for name in source_of(stack).files)
    assert stack.attrs["orbit_direction"] == "descending"


@pytest.mark.parametrize("pattern", ["*/*abs.tiff", "*/*phase.tiff", "*/*.nc", "annotation_coregistered/*.xml"])
def test_a_truncated_or_missing_file_is_named(products, tmp_path, pattern):
    file = only_file(products[1], pattern)
    file.write_bytes(file.read_bytes()[:-300])
    with pytest.raises(TomometError, match=f"{file.name}.*again"):
        open_stack(tmp_path, polarization="HV")
    file.unlink()
    with pytest.raises(TomometError, match=f"{products[1].name}.*has no .*{file.name[-7:]}"):
        open_stack(tmp_path, polarization="HV")


def test_other_mistakes_are_refused(products, tmp_path):
    with pytest.raises(TomometError, match="give the folder that holds them all"):
        open_stack(products[0])
    with pytest.raises(TomometError, match="no polarisation XX"):
        open_stack(tmp_path, polarization="XX")
    with pytest.raises(TomometError, match=r"input\.mask is for"):
        open_stack(tmp_path, mask="a.tif")
    twin = tmp_path / products[0].name.replace("E2OS6Z", "E2OS99")
    shutil.copytree(products[0], twin)
    only_file(twin, "*.xml").unlink()
    with pytest.raises(TomometError, match="is the same pass as"):
        open_stack(tmp_path)
    shutil.rmtree(twin)
    edit_annotation(products[2], "<numberOfLines>100", "<numberOfLines>99")
    with pytest.raises(TomometError, match=r"has the size \(99, 38\)"):
        open_stack(tmp_path)
    archive = zip_product(products[2])
    archive.write_bytes(archive.read_bytes()[:5000])
    with pytest.raises(TomometError, match=f"{archive.name}: is truncated"):
        open_stack(tmp_path)


def test_a_product_that_is_not_a_stack(tmp_path):
    (tmp_path / "bio_s1_scs__1s_20260501t103000_20260501t103021_t_g01_m03_c01_t029_f001_i_abs.tiff").touch()
    with pytest.raises(TomometError, match=r"only BIOMASS SCS__1S products.*STA"):
        open_stack(tmp_path)
