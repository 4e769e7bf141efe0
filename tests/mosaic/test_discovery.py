"""Which stacks a site has and what becomes of each, before any is processed."""

import shutil

import numpy as np
import pytest
from support.campaigns import KZ, make_stack, write_campaign, write_stack
from support.made_up_maps import local

import tomomet
from tomomet._config.loading import load_campaign
from tomomet._mosaic.inventory import take_inventory


def placed_stack(east=0.0, seed=0, start="2026-05-01", **attrs):
    """Return a stack of 1,100 by 1,400 m, whose heights depend on the place alone."""
    stack = make_stack(seed=seed)
    north, across = np.meshgrid(12.5 * np.arange(-45, 45), east + 20.0 * np.arange(-36, 36), indexing="ij")
    stack["slc"] *= np.exp(1j * stack.kz.values[:, None] * east * 6 / 1420)
    for name, values in zip(("longitude", "latitude"), local().transform(across, north), strict=True):
        stack[name] = ("azimuth", "range"), values
    days = np.datetime64(start) + (3 * np.arange(len(KZ))).astype("m8[D]")
    return stack.assign_coords(time=("track", days.astype("M8[s]"))).assign_attrs(attrs)


def write_zarr(path, *arguments, **keys):
    return write_stack(path, placed_stack(*arguments, **keys), (90, 72))


def site_campaign(folder, path="stacks", mosaic=None, **sections):
    sections["input"] = {"path": path} | sections.get("input", {})
    return write_campaign(folder, calibration={"decorrelation": "none"}, mosaic=mosaic or {}, **sections)


def inventory_of(folder, *arguments, **keys):
    return take_inventory(load_campaign(site_campaign(folder, *arguments, **keys)))


@pytest.fixture(scope="module")
def finished_site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    write_zarr(folder / "stacks/a.zarr", polarization="HV")
    write_zarr(folder / "stacks/disk/b.zarr", 300, 1, "2026-05-22", polarization="HV")
    tomomet.run(site_campaign(folder))
    return folder


@pytest.fixture
def folder(finished_site, tmp_path):
    """Return the folder of a finished site that has been moved."""
    return shutil.copytree(finished_site, tmp_path / "moved")


def unmount(path):
    shutil.rmtree(path)
    path.symlink_to(path.parent / "not mounted")


def damage(path):
    for name in (".zgroup", ".zmetadata"):
        (path / name).write_text("{")


@pytest.mark.parametrize(("spoil", "path"), [(unmount, "disk/b.zarr"), (damage, "disk/b.zarr")])
def test_a_finished_store_stands_in_for_an_unreadable_input(folder, spoil, path):
    _, before = inventory_of(folder).stacks
    spoil(folder / "stacks" / path)
    first, after = inventory_of(folder).used
    assert first.input_fault is None
    assert str(folder / "stacks" / path) in after.input_fault
    for key in ("name", "store_path", "dates", "direction", "traits", "share", "campaign"):
        assert getattr(after, key) == getattr(before, key)
    assert after.footprint[1:] == before.footprint[1:]
    assert after.footprint.outline(0).equals(before.footprint.outline(0))


def test_a_store_stands_in_without_its_mosaic_but_not_for_another_window_or_unfinished(folder):
    _, before = inventory_of(folder).stacks
    unmount(folder / "stacks/disk/b.zarr")
    shutil.rmtree(folder / "maps.zarr")
    assert inventory_of(folder).used[1].share == pytest.approx(before.share, abs=0.15)
    for metres, window in (([100, 100], (8, 5)), ([200, 100], (16, 5))):
        stack = inventory_of(folder, multilook={"window": None, "window_metres": metres}).used[1]
        assert stack.campaign.multilook.window == window
    shutil.rmtree(before.store_path)
    assert inventory_of(folder).stacks[1].status == "failed"


def test_the_files_of_stacks_that_are_left_out_are_known(folder):
    (folder / "stacks/slope.tif").write_bytes(b"")
    mosaic = {"omit": ["b"], "overrides": {"a.zarr": {"slope": "slope.tif"}}}
    first, second = inventory_of(folder, mosaic=mosaic).stacks
    assert set(first.input_files) == {str(folder / "stacks/a.zarr"), str(folder / "stacks/slope.tif")}
    assert second.input_files == (str(folder / "stacks/disk/b.zarr"),)
