"""Points against maps: the pixels they fall in, the statistics, the adjustment and the table of pairs."""

import csv

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from tomomet import TomometError
from tomomet._analysis.references.adjusting import fit_adjustment, spatial_blocks
from tomomet._analysis.references.columns import Reference
from tomomet._analysis.references.comparison import Pairs, check_units, pair_up, write_pairs
from tomomet._analysis.references.matching import match_reference
from tomomet._geo import resampling
from tomomet._geo.resampling import find_pixels
from tomomet._readers.files import tables

PLANE = ("azimuth", "range")
SHAPE = (70, 30)
PLACES = {
    "tropics": ("EPSG:32732", 7e5, 99e5),
    "date line": ("EPSG:32660", 833_000, 1e5),
    "pole": ("EPSG:3031", -500, -1500),
}


def to_degrees(row, column, place="tropics"):
    """Return the position of a place in a slanting grid of oblong pixels, whose centres are at whole numbers."""
    crs, x, y = PLACES[place]
    transform = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
    return np.array(transform(x + 90 * column - 12 * row, y + 27 * column + 40 * row))


def make_maps(place="tropics", **layers):
    longitude, latitude = to_degrees(*np.indices(SHAPE), place)
    layers = {"mean_height": 100 * np.indices(SHAPE)[0] + np.indices(SHAPE)[1], "flags": 0, **layers}
    variables = {name: (PLANE, np.broadcast_to(values, SHAPE).astype("f4")) for name, values in layers.items()}
    return xr.Dataset({**variables, "longitude": (PLANE, longitude), "latitude": (PLANE, latitude)})


def write_points(path, row, column, **columns):
    longitude, latitude = to_degrees(np.asarray(row), np.asarray(column))
    pd.DataFrame({"lon": longitude, "lat": latitude, **columns}).to_csv(path, index=False)
    return str(path)


@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.parametrize("place", PLACES)
def test_each_point_finds_the_pixel_that_covers_it(monkeypatch, place, on_grid):
    monkeypatch.setattr(resampling, "BLOCK_SIDE", 16)
    maps, (crs, x, y) = make_maps(place), PLACES[place]
    if on_grid:
        maps.attrs = {"crs": crs, "transform": [90, -12, x - 39, 27, 40, y - 33.5]}
    random = np.random.default_rng(0)
    pixels = random.integers(-3, np.add(SHAPE, 3), (3000, 2))
    inside = ((pixels >= 0) & (pixels < SHAPE)).all(axis=1, keepdims=True)
    position = to_degrees(*(pixels + random.uniform(-0.49, 0.49, pixels.shape)).T, place)
    np.testing.assert_array_equal(find_pixels(maps, position), np.where(inside, pixels, -1))
    assert (find_pixels(maps, np.array([position[0] - 180, -position[1]])) == -1).all()


def test_statistics_by_slope_and_height(tmp_path):
    row, column = np.indices(SHAPE)
    truth = 2 + 0.5 * row
    error = np.where(column < 10, 3.0, -1.0)
    flags = np.where(column == 29, 128, 0)
    layers = {"canopy_height": truth + error, "canopy_height_std": 1, "forest_flags": flags}
    maps = make_maps(**layers, slope=np.where(column < 10, 10, 0))
    maps["canopy_height"][0, 29] = np.nan
    matches = match_reference(
        maps, Reference(write_points(tmp_path / "a.csv", row.ravel(), column.ravel(), rh98=truth.ravel()))
    )
    pairs = pair_up(maps, matches)
    assert (matches.name, pairs.value.size, pairs.usable.sum()) == ("canopy_height", 2099, 2030)
    usable = pairs.where(pairs.usable).statistics()
    correlation = truth.std() / np.hypot(truth.std(), error[:, :29].std())
    assert usable[1:] == pytest.approx((11 / 29, np.sqrt(109 / 29), correlation, 19 / 29))
    slopes = {name: (row.pairs, row.bias, row.coverage) for name, row in pairs.by_slope().items()}
    assert slopes == {"-5 to 5°": (1399, -1, 1), "5 to 15°": (700, 3, 0)}
    heights = {name: row.pairs for name, row in pairs.by_reference(" m").items()}
    assert heights == {"under 10 m": 479, "10 to 20 m": 600, "20 to 30 m": 600, "from 30 m": 420}
    assert not check_units(pairs, "canopy_height")
    assert "centimetres" in check_units(pairs._replace(reference=100 * pairs.reference), "canopy_height")[0].text


def test_points_that_miss(tmp_path):
    path = write_points(tmp_path / "a.csv", [5, 500, 6], [5, 5, 6], rh98=1, quality_flag=[0, 1, 0])
    with pytest.raises(TomometError, match=r"2 whose quality_flag is not 1, 1 outside the maps. The scene spans"):
        match_reference(make_maps(), Reference(path))
    path = write_points(tmp_path / "a.csv", [5], [5], rh98=1)
    (tmp_path / "a.csv").write_text((tmp_path / "a.csv").read_text().replace("lon,lat", "lat,lon"))
    with pytest.raises(TomometError, match="look swapped"):
        match_reference(make_maps(), Reference(path))
    with pytest.raises(TomometError, match="no latitude and longitude"):
        match_reference(make_maps().drop_vars("latitude"), Reference(path))
    with pytest.raises(TomometError, match=r"no map 'canopy_height'.*forest section.*mean_height"):
        match_reference(make_maps(), Reference(path, None, "canopy_height"))


def test_pairs_keep_the_user_s_text_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "PARSED_ROWS", 3)
    monkeypatch.setattr(tables, "BATCH_RECORDS", 3)
    texts = ["=1+1", "left out", "@SUM(A1)", "-2+3", "+cmd", "-3.5", "007", "20820000300123456", 'a,"b"\nç']
    rows = [1, 900, *range(2, 9)]
    path = write_points(tmp_path / "a.csv", rows, [4] * 9, **{"=name": texts, "height": np.arange(9.0), "flags": "x"})
    maps = make_maps()
    write_pairs(tmp_path / "pairs.csv", {"": maps}, match_reference(maps, Reference(path)))
    with open(tmp_path / "pairs.csv", encoding="utf-8-sig", newline="") as file:
        table = list(csv.DictReader(file))
    assert [row["'=name"] for row in table] == ["'=1+1", "'@SUM(A1)", "'-2+3", "'+cmd", *texts[5:]]
    assert [(row["record"], row["reference"], row["mean_height"]) for row in table[:2]] == [
        ("1", "0", "104"),
        ("3", "2", "204"),
    ]
    assert (table[0]["flags"], table[0]["flags_given"]) == ("0", "x")


def pairs_of(reference, value):
    pixels = np.indices(SHAPE).reshape(2, -1).T
    unknown = np.full(len(pixels), np.nan)
    return Pairs(reference.ravel(), value.ravel(), unknown, unknown, np.ones(len(pixels), bool), pixels)


def test_adjustment_recovers_the_line_without_the_flagged_pixels():
    random = np.random.default_rng(0)
    value = random.uniform(5, 30, SHAPE)
    pairs = pairs_of(1.5 * value - 2 + random.normal(0, 1, SHAPE), value)
    pairs.value[::50], pairs.usable[::50] = 300, False
    fit = fit_adjustment(pairs, [40, 90], "The map")
    assert (fit.scale, fit.offset) == pytest.approx(
        np.polyfit(pairs.value[pairs.usable], pairs.reference[pairs.usable], 1)
    )
    assert (fit.blocks, fit.held_out_rmse) == (8, pytest.approx(1, abs=0.05))


def test_error_is_that_of_places_left_out_of_the_fit():
    """Each of eight stands has one height and one error. A random split would see every stand."""
    stand = np.indices(SHAPE)[0] * 8 // SHAPE[0]
    blocks = spatial_blocks(np.indices(SHAPE).reshape(2, -1).T * [1000.0, 1]).reshape(SHAPE)
    assert (np.ptp(blocks, axis=1) == 0).all()
    assert np.mean(blocks == stand) > 0.9
    value, reference = (np.random.default_rng(seed).uniform(5, 30, 8)[blocks] for seed in (0, 1))
    held_out = np.empty(SHAPE)
    for block in range(8):
        line = np.polyfit(value[blocks != block], reference[blocks != block], 1)
        held_out[blocks == block] = (np.polyval(line, value) - reference)[blocks == block]
    fit = fit_adjustment(pairs_of(reference, value), [1000, 1], "The map")
    assert fit.held_out_rmse == pytest.approx(np.sqrt(np.mean(held_out**2)))
    assert fit.held_out_rmse > 1.1 * np.std(fit.scale * value + fit.offset - reference)


def test_too_little_to_adjust():
    pairs = pairs_of(np.ones(SHAPE), np.ones(SHAPE))
    with pytest.raises(TomometError, match="hardly varies"):
        fit_adjustment(pairs, [1, 1], "The map")
    with pytest.raises(TomometError, match="covers 1 of its unflagged pixels"):
        fit_adjustment(pairs._replace(pixels=0 * pairs.pixels), [1, 1], "The map")
