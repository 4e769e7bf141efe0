"""docs/biomass-to-qgis.md, step by step, on a download whose trees grow from 10 to 34 m along the strip."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from pyproj import Transformer
from report_runs import white
from ruamel.yaml import YAML
from typer.testing import CliRunner

import tomomet
from scripts.known_answers import l1c_writer
from tomomet._cli.app import app

PAGE = Path(__file__).parents[2] / "docs" / "biomass-to-qgis.md"
SCENE = l1c_writer.Scene(shape=(700, 60), baselines=(-1650, -1080, -560, 0, 530, 1130, 1720))
CORNERS = np.array([[60, 8], [90, 52], [640, 46], [600, 5]])
GROUND_TO_CANOPY = {"HH": 1.5, "HV": 0.15, "VV": 0.6}


def top(lines):
    return 10 + 24 * lines / SCENE.shape[0]


def forest_strip(scene, channel, lines, samples, seed):
    """A ground at 0 m under a Gaussian canopy, 98 % of whose power lies below `top`."""
    random = np.random.default_rng(list(GROUND_TO_CANOPY).index(channel))
    kz = np.array([scene.kz(track, lines, samples) for track in range(len(scene.baselines))])
    image = np.sqrt(GROUND_TO_CANOPY[channel]) * white(random, kz.shape[1:]) + 0.2 * white(random, kz.shape)
    for _ in range(20):
        height = top(lines) * random.normal(0.65, 0.35 / 2.054, kz.shape[1:])
        image += white(random, kz.shape[1:]) / np.sqrt(20) * np.exp(-1j * kz * height)
    return np.sqrt(l1c_writer.POWERS[channel]) * image


def place(lines, samples):
    return SCENE.longitude(lines, samples), SCENE.latitude(lines, samples)


def gather_three_things(patch):
    patch.setattr(l1c_writer, "calibrated_strip", forest_strip)
    l1c_writer.write_l1c_stack("stack", scene=SCENE, polarizations=tuple(GROUND_TO_CANOPY), zipped="stored")
    Path("site.geojson").write_text(json.dumps(shapely.Polygon(np.transpose(place(*CORNERS.T))).__geo_interface__))
    random = np.random.default_rng(0)
    lines, samples = random.uniform(0, SCENE.shape, (600, 2)).T
    good = random.random(600) < 0.8
    rh98 = np.where(good, 1.2 * top(lines) + random.normal(0, 1, 600), 90)
    columns = dict(zip(("lon_lowestmode", "lat_lowestmode"), place(lines, samples), strict=True))
    table = pd.DataFrame(
        {"shot_number": 2 * 10**16 + np.arange(600), **columns, "rh98": rh98, "quality_flag": 1 * good}
    )
    table.assign(truth=top(lines)).to_csv("gedi.csv", index=False)


def add_keys(text):
    yaml = YAML()
    campaign = yaml.load(Path("campaign.yaml"))
    for section, keys in yaml.load(text).items():
        campaign[section] = {**(campaign.get(section) or {}), **keys}
    yaml.dump(campaign, Path("campaign.yaml"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        gather_three_things(patch)
        for language, code in re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
            if language == "sh":
                result = CliRunner().invoke(app, shlex.split(code)[1:], catch_exceptions=False)
                assert result.exit_code == 0, result.output
            else:
                {"yaml": add_keys, "python": lambda code: exec(code, {})}[language](code)
    return folder


def at_footprints(folder, name, pairs):
    with rasterio.open(folder / "geotiff" / f"{name}.tif") as raster:
        x, y = Transformer.from_crs(4326, raster.crs, always_xy=True).transform(pairs["longitude"], pairs["latitude"])
        return np.array(list(raster.sample(zip(x, y, strict=True)))), raster.descriptions


def test_canopy_height_is_right_under_the_area_and_absent_outside(folder):
    pairs = pd.read_csv(folder / "report_pairs.csv")
    assert pairs["reference"].max() < 50  # The footprints of bad quality are left out.
    assert pairs["shot_number"].tolist() == (2 * 10**16 + pairs["record"] - 1).tolist()
    heights = at_footprints(folder, "canopy_height", pairs)[0][:, 0]
    assert np.isfinite(heights).sum() > 200
    assert np.nanmedian(np.abs(heights - pairs["truth"])) < 2.5

    maps = xr.open_zarr(folder / "maps.zarr").load()
    site = shapely.from_geojson((folder / "site.geojson").read_text())
    inside = shapely.contains_xy(site, maps["longitude"].values, maps["latitude"].values)
    np.testing.assert_array_equal(maps["canopy_height"].notnull(), inside)


def test_report_and_adjusted_map(folder):
    pairs = pd.read_csv(folder / "report_pairs.csv").query("forest_flags == 0")
    maps, page = xr.open_zarr(folder / "maps.zarr").load(), (folder / "report.html").read_text(encoding="utf-8")
    difference = pairs["canopy_height"] - pairs["reference"]
    row = re.sub(r"<.*?>|\s", "", page.partition("Usable pixels")[2].partition("</tr>")[0])
    assert row.startswith(f"{len(pairs)}{difference.mean():+.2f}m{np.sqrt((difference**2).mean()):.2f}m")

    line, adjusted = np.polyfit(pairs["canopy_height"], pairs["reference"], 1), maps["canopy_height_adjusted"]
    np.testing.assert_allclose(adjusted, np.polyval(line, maps["canopy_height"]), atol=1e-2)
    assert f"{adjusted.attrs['held_out_rmse'][0]:.2f} m" in page.partition("Adjusted map")[2]
    original, changed = (at_footprints(folder, name, pairs)[0] for name in ("canopy_height", adjusted.name))
    np.testing.assert_allclose(changed, np.polyval(line, original), atol=1e-2)


def test_slices_show_ground_and_top(folder):
    lines = {
        line.get_label(): line.get_ydata() for line in tomomet.plot(folder / "maps.zarr", "slice", line=5).axes[0].lines
    }
    centre = float(xr.open_zarr(folder / "maps.zarr")["azimuth"][5])
    assert np.nanmedian(lines["ground"]) == pytest.approx(0, abs=1.5)
    assert np.nanmedian(lines["top"]) == pytest.approx(top(centre), abs=3)


def test_cube_peaks_in_the_canopy(folder):
    pairs = pd.read_csv(folder / "report_pairs.csv").dropna()
    profiles, names = at_footprints(folder, "tomogram", pairs)
    known = np.isfinite(profiles).all(axis=1)
    peaks = np.array([float(name.removesuffix(" m")) for name in names])[profiles[known].argmax(axis=1)]
    assert np.median(np.abs(peaks - 0.65 * pairs["truth"][known])) < 2
