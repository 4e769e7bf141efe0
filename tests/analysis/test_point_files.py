"""Reference points, however their file was saved."""

import json

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely

from tomomet import TomometError
from tomomet._analysis.references import points
from tomomet._analysis.references.columns import Reference
from tomomet._analysis.references.matching import open_files
from tomomet._readers.files import sources

CLEAN = "plot,lon,lat,rh98\nForêt 1,11.25,-0.5,23.5\n007,11.5,-0.25,8\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = [[11.25, 11.5], [-0.5, -0.25], [23.5, 8]]


def open_table(tmp_path, content, column=None, name="canopy_height"):
    (tmp_path / "plots.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_files(Reference(str(tmp_path / "plots.csv"), column), name)


def usable(file):
    """Return the longitudes, latitudes and values of the points that are not rejected."""
    points = file.read()
    return np.vstack([points.position, points.value])[:, ~np.any(list(points.rejected.values()), axis=0)].tolist()


CONTENTS = {
    "clean": CLEAN,
    "semicolons and decimal commas": EUROPEAN,
    "Excel's hint": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": EUROPEAN.encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "case and units": CLEAN.replace("lon,lat,rh98", " Longitude (deg), LATITUDE [°] ,RH_98 (m)"),
    "title": 'Plots of 2026, by lon and lat,,,\n"an open quote\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "header again": CLEAN.replace("007", "plot,lon,lat,rh98\n007"),
    "typeset minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "missing values": CLEAN + "a,11,0.1,NA\nb,,,3\nc,11,0.1,-9999\nd,11,0.1,\n",
    "WKT": "plot,geometry,height\nForêt 1,POINT (11.25 -0.5),23.5\n007,POINT Z (11.5 -0.25 3),8\n",
}


@pytest.mark.parametrize("content", CONTENTS.values(), ids=CONTENTS)
def test_as_people_save_them(tmp_path, content):
    file = open_table(tmp_path, content)
    assert usable(file) == EXPECTED
    assert next(file.read_copied())["plot"].tolist()[:2] == ["Forêt 1", "007"]


def test_gedi_s_names_and_flags(tmp_path):
    rows = ["11.25,-0.5,1,0,23.5,25", "11,0,0,0,60,61", "11,0,1,3,60,61", "11,0,,0,60,61", "11.5,-0.25,TRUE,0,8,9"]
    text = "\n".join(["geolocation/lon_lowestmode,lat_lowestmode,quality_flag,degrade_flag,rh98,rh100", *rows])
    assert usable(open_table(tmp_path, text)) == EXPECTED
    assert usable(open_table(tmp_path, text, "RH100"))[2] == [25, 9]


def test_earth_engine_export(tmp_path):
    shape = '"' + json.dumps({"type": "Point", "coordinates": [11.25, -0.5]}).replace('"', '""') + '"'
    assert usable(open_table(tmp_path, f"system:index,rh98,.geo\n0_1,23.5,{shape}\n")) == [[11.25], [-0.5], [23.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header.*empty"),
        ("a,b,c\n1,2,3\n", "no header that names longitude and latitude.*'a,b,c'"),
        ("lon,lat,rh98\n", "has no points"),
        ("lon,lat,top,base\n1,2,3,4\n", "not clear which column.*top, base"),
        ("lon,lat,rh98,RH98\n1,2,3,4\n", "'rh98' and 'RH98' could both be"),
        (CLEAN + "c,11,5,-0,5,23,5\n", "line 4: has 7 cells.*semicolons"),
        (CLEAN + "c,11.5,-0.", "line 4: has 3 cells"),
        (CLEAN + "c,11.5,0.5 S,3\n", "line 4: '0.5 S' in the column lat is not a plain number"),
        (CLEAN + 'c,11.5,0.5,"3,5"\n', r"both points \(line 2: '23.5'\) and commas \(line 4: '3,5'\)"),
        ("lon;lat;height\n11,5;0,5;1.234\n", "line 2: '1.234' in the column height may be thousands"),
        (CLEAN.replace("Forêt", '"Forêt') + 'c",1,2,3\n', "line 2: a quote opens"),
        ("x,y,height\n712345,9912345,20\n", "712345, 9912345 is not in degrees"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, content, message):
    with pytest.raises(TomometError, match=f"plots.csv.*{message}"):
        open_table(tmp_path, content).read()


def test_the_column_is_never_guessed_for_the_ground(tmp_path):
    with pytest.raises(TomometError, match="not clear which column"):
        open_table(tmp_path, CLEAN, name="ground_height")
    with pytest.raises(TomometError, match=r"no column 'rh89'. Did you mean rh98"):
        open_table(tmp_path, CLEAN, "rh89")


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [(points, "MAX_POINTS", "has 2 records, and the limit is 1"), (sources, "MAX_TABLE_BYTES", "MB")],
)
def test_too_large_a_file_is_refused_on_opening(tmp_path, monkeypatch, module, limit, message):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(TomometError, match=message):
        open_table(tmp_path, CLEAN)


@pytest.mark.filterwarnings("ignore:Normalized/laundered")
@pytest.mark.parametrize(("name", "radius"), [("a.gpkg", 0), ("a.shp", 0), ("a.geojson", 0), ("a.gpkg", 30)])
def test_footprints_and_plots_in_vector_files(tmp_path, name, radius):
    project = pyproj.Transformer.from_crs("EPSG:4326", "EPSG:32732", always_xy=True).transform
    shapes = shapely.points(*project([11.25, 11, 11.5], [-0.5, 0, -0.25]))
    shapes = shapely.buffer(shapes, radius) if radius else shapes
    columns = {
        "shot": np.array(["20820000300123456", "1", "=2"], object),
        "height": np.array(["23,5", "60", "8"], object) if radius else np.array([23.5, 60, 8]),
        "quality_flag": np.array([1, 0, 1]),
    }
    path, kind = str(tmp_path / name), shapes[0].geom_type
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), [*columns.values()], [*columns], crs="EPSG:32732", geometry_type=kind
    )
    file = open_files(Reference(path), "canopy_height")
    np.testing.assert_allclose(usable(file), EXPECTED, atol=1e-7)
    assert [batch.to_dict("list") for batch in file.read_copied()] == [{"shot": list(columns["shot"])}]
