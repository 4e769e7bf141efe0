import numpy as np
import pytest
import small_stacks as small
from numpy.testing import assert_allclose, assert_array_equal
from small_stacks import HEIGHT, KZ, SHAPE, height_of

from tomomet import TomometError, TomometWarning, open_stack


@pytest.fixture
def uavsar(tmp_path):
    small.write_uavsar(tmp_path)
    return tmp_path


def test_uavsar_segments_join_with_their_kz_and_position(uavsar):
    stack = open_stack(uavsar, polarization="hv")
    assert stack.attrs["format"] == "uavsar"
    assert_array_equal(stack["slc"], small.images(small.kz_field()))
    assert_allclose(stack["kz"], small.kz_field(), atol=1e-6)
    assert_allclose(
        [stack["latitude"], stack["longitude"]], small.uavsar_position(*np.ogrid[:48, :20]), atol=2e-6, rtol=0
    )
    assert height_of(stack) == pytest.approx(HEIGHT, abs=0.1)
    assert height_of(open_stack(uavsar, polarization="HH", azimuth=(20, 40))) == pytest.approx(0, abs=0.1)
    assert (stack.attrs["azimuth_spacing"], stack.attrs["range_spacing"]) == pytest.approx((0.6, 2.45), abs=0.03)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: f"; Lopé\n{text}".encode("cp1252"),
        lambda text: text.replace(" Rows ", "_mag.set_rows ", 1).replace(" = ", "\t=\t").encode(),
    ],
)
def test_uavsar_annotations_however_saved(uavsar, save):
    for path in uavsar.glob("*.ann"):
        path.write_bytes(save(path.read_text()))
    assert open_stack(uavsar, polarization="HV")["slc"].shape == (7, *SHAPE)


def test_uavsar_with_parts_not_downloaded(uavsar):
    for path in (*uavsar.glob("*_s1_*"), *uavsar.glob("*_008_*"), *uavsar.glob("*_002_*.kz")):
        path.unlink(missing_ok=True)
    with pytest.warns(TomometWarning) as caught:
        stack = open_stack(uavsar, polarization="HV")
    assert len(caught) == 3
    assert stack["slc"].shape == (6, 19, 20)
    assert height_of(stack) == pytest.approx(HEIGHT, abs=0.1)


def test_uavsar_without_kz_files_takes_stated_kz(uavsar):
    for path in uavsar.glob("*.kz"):
        path.unlink()
    with pytest.raises(TomometError, match=r"no \.kz files.*input\.kz"):
        open_stack(uavsar, polarization="HV")
    assert height_of(open_stack(uavsar, polarization="HV", kz=KZ)) == pytest.approx(HEIGHT, abs=0.4)


def test_uavsar_mistakes(uavsar):
    slc = next(uavsar.glob("*004*HV*s2_1x1.slc"))
    slc.write_bytes(slc.read_bytes()[:-8])
    with pytest.raises(TomometError, match=f"{slc.name}: is truncated"):
        open_stack(uavsar, polarization="HV")
    slc.unlink()
    with pytest.raises(TomometError, match=f"{slc.name}: is missing"):
        open_stack(uavsar, polarization="HV")
    small.write_uavsar(uavsar, stack="04_BC")
    with pytest.raises(TomometError, match="holds 2 stacks"):
        open_stack(uavsar)
    stack = open_stack(uavsar, stack="04_BC", polarization="HV")
    assert all("04_BC" in name for name in stack.encoding["source_files"])


@pytest.mark.parametrize(("version", "flat_earth"), [("2", False), ("2", True), ("1<", False), ("1>", False)])
def test_fsar_is_flattened_and_its_sign_turned(tmp_path, version, flat_earth):
    small.write_fsar(tmp_path, version=version, flat_earth=flat_earth)
    stack = open_stack(tmp_path, polarization="HV")
    assert stack.attrs["format"] == "fsar"
    assert_allclose(stack["slc"], small.images(small.kz_field(), sign=-1), atol=1e-5)
    assert height_of(stack) == pytest.approx(HEIGHT, abs=0.1)
    assert height_of(open_stack(tmp_path, polarization="HH")) == pytest.approx(0, abs=0.1)
    assert (stack.attrs["azimuth_spacing"], stack.attrs["range_spacing"]) == pytest.approx((0.9, 2.4))


def test_fsar_groups_by_master_and_names_bad_files(tmp_path):
    small.write_fsar(tmp_path)
    small.write_fsar(tmp_path, master="16afrisr0702")
    with pytest.raises(TomometError, match=r"(?s)holds 2 stacks.*16afrisr0602_P.*16afrisr0702_P"):
        open_stack(tmp_path)
    assert open_stack(tmp_path, stack="0702", polarization="HV")["track"][0] == "16afrisr0702"
    kz = next(tmp_path.rglob("kz_*0704_Phv*"))
    small.write_rat(kz, np.zeros((5, 5), "f4"))
    with pytest.raises(TomometError, match=f"{kz.name}: is 5 x 5 samples"):
        open_stack(tmp_path, stack="0702", polarization="HV")
    kz.write_bytes(kz.read_bytes()[:-1])
    with pytest.raises(TomometError, match=f"{kz.name}: is truncated"):
        open_stack(tmp_path, stack="0702", polarization="HV")
    next(tmp_path.rglob("pha_dem_*0705*")).unlink()
    with pytest.raises(TomometError, match="has no file pha_dem_16afrisr0702_16afrisr0705"):
        open_stack(tmp_path, stack="0702", polarization="HV")


@pytest.mark.parametrize("first", [0, 1])
def test_fsar_course_copy_with_or_without_files_for_the_master(tmp_path, first):
    kz, terrain = small.kz_field(), small.terrain_phase()
    for track, slc in enumerate(small.images(kz, sign=-1) * np.exp(-1j * terrain)):
        small.write_rat(tmp_path / f"slc_{track:02}_HV.rat", slc)
        if track >= first:
            small.write_rat(tmp_path / f"kz_{track:02}.rat", kz[track])
            small.write_rat(tmp_path / f"pha_dem_{track:02}.rat", terrain[track])
    assert height_of(open_stack(tmp_path)) == pytest.approx(HEIGHT, abs=0.1)
