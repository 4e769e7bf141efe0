"""Areas in the forms that people have them in."""

import gzip
import json
import shutil
import zipfile

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
import xarray as xr
from support.findings import warns

from tomomet import TomometError
from tomomet._findings import Code
from tomomet._readers.files import sources, vectors
from tomomet._readers.stack import outline
from tomomet._readers.stack.area import crop_to_area
from tomomet._readers.stack.layout import arrange
from tomomet._readers.stack.outline import parse_area

LATITUDE, LONGITUDE = np.meshgrid(
    42.5 - 1e-3 * (np.arange(40) + 0.5), -72.2 + 1e-3 * (np.arange(30) + 0.5), indexing="ij"
)
SITE, OTHER = shapely.box(-72.195, 42.47, -72.18, 42.49), shapely.box(-72.2, 42.498, -72.198, 42.5)
RING = shapely.get_coordinates(SITE).tolist()


def cropped(area):
    """Return the first line and sample, and the size, which for SITE is 20 x 15 from (10, 5)."""
    plane, slc = ("azimuth", "range"), np.ones((3, 40, 30), "c8")
    positions = {"latitude": (plane, LATITUDE), "longitude": (plane, LONGITUDE)}
    stack = arrange(xr.Dataset({"slc": (("track", *plane), slc), "kz": ("track", [0, 0.1, 0.2]), **positions}), "stack")
    part = crop_to_area(stack, area if isinstance(area, list) else parse_area(str(area)))
    return int(part["azimuth"][0]), int(part["range"][0]), *part["mask"].shape


def write(path, shapes=(SITE,), crs="EPSG:4326", **options):
    path.parent.mkdir(exist_ok=True, parents=True)
    numbers = [np.arange(len(shapes), dtype="i4")]
    options["driver"] = {".gdb": "OpenFileGDB", ".json": "GeoJSON"}.get(path.suffix)
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), numbers, ["n"], crs=crs, geometry_type=shapes[0].geom_type, **options
    )
    return path


def text(path, content):
    path.write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")
    return path


def polygon(ring, **more):
    feature = {"type": "Feature", "properties": {}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
    return {"type": "FeatureCollection", **more, "features": [feature]}


def kml(ring):
    corners = " ".join(f"{x},{y},0" for x, y in ring)
    line = f"<LinearRing><coordinates>{corners}</coordinates></LinearRing>"
    shape = f"<Polygon><outerBoundaryIs>{line}</outerBoundaryIs></Polygon>"
    camp = "<Folder><name>camp</name><Placemark><Point><coordinates>1,2</coordinates></Point></Placemark></Folder>"
    folders = (
        f"<Folder><name>empty</name></Folder>{camp}<Folder><name>site</name><Placemark>{shape}</Placemark></Folder>"
    )
    return f'<?xml version="1.0"?>\n<!-- drawn -->\n<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{folders}</Document></kml>'


def zipped(folder, inner, name="site.zip"):
    write(folder / "in" / inner)
    (folder / "in" / "__MACOSX").mkdir()
    text(folder / "in" / "__MACOSX" / "._site.shp", "resource fork")
    text(folder / "in" / "notes.txt", "drawn in 2026")
    return shutil.move(shutil.make_archive(folder / "a", "zip", folder / "in"), folder / name)


def kmz(folder):
    with zipfile.ZipFile(folder / "site.kmz", "w") as archive:
        archive.writestr("doc.kml", kml(RING))
    return folder / "site.kmz"


def oddly_named(folder, name):
    write(folder / "in" / name)
    return (folder / "in").rename(folder / "go!; a#b?") / name


def layers(folder, choice):
    write(folder / "a.gpkg", [OTHER], layer="plots")
    return f"{write(folder / 'a.gpkg', layer='Site')}|{choice}"


def in_utm():
    return shapely.transform(
        SITE, pyproj.Transformer.from_crs(4326, 32618, always_xy=True).transform, interleaved=False
    )


def utm_json(folder, crs):
    return text(folder / "a.json", polygon(shapely.get_coordinates(in_utm()).tolist(), crs=crs))


def packed(folder):
    (folder / "a.geojson.gz").write_bytes(gzip.compress(json.dumps(polygon(RING)).encode()))
    return folder / "a.geojson.gz"


FORMS = {
    "zipped folder": lambda folder: zipped(folder, "site/deeper/site.shp"),
    "zipped GeoPackage": lambda folder: zipped(folder, "site.gpkg", "a!b.ZIP"),
    "zipped geodatabase": lambda folder: zipped(folder, "site.gdb"),
    "member of a zip": lambda folder: f"{zipped(folder, 'site/site.shp')}!site/site.shp",
    "folder": lambda folder: write(folder / "site" / "a.shp").parent,
    "geodatabase": lambda folder: write(folder / "site.gdb"),
    "gzip": packed,
    "KML with other folders": lambda folder: text(folder / "a.kml", kml(RING)),
    "KML with an open ring": lambda folder: text(folder / "a.kml", kml(RING[:-1])),
    "KMZ": kmz,
    **{end: lambda folder, end=end: write(folder / f"a.{end}") for end in ("fgb", "gml", "tab", "sqlite", "geojsonl")},
    "layer by name": lambda folder: layers(folder, "layername=site|geometrytype=Polygon"),
    "layer by number": lambda folder: layers(folder, "layerid=1"),
    "subset": lambda folder: f'{write(folder / "a.gpkg", [OTHER, SITE])}|layername=a|subset="n" = 1',
    "WKT": lambda folder: SITE.wkt,
    "WKT as catalogues show it": lambda folder: shapely.MultiPolygon([SITE]).wkt.lower().replace(" (", "("),
    "WKT with a CRS": lambda folder: f"SRID=32618;{in_utm().wkt}",
    "open WKT": lambda folder: f"POLYGON(({','.join(f'{x} {y}' for x, y in RING[:-1])}))",
    "WKT file": lambda folder: text(folder / "a.wkt", "\ufeff" + SITE.wkt + "\r\n"),
    "WKT in a table": lambda folder: text(folder / "a.csv", f'WKT,name\n"{SITE.wkt}",site\n'),
    "GeoJSON text": lambda folder: json.dumps(SITE.__geo_interface__),
    "no ending": lambda folder: text(folder / "site", polygon(RING)),
    "open ring": lambda folder: text(folder / "a.geojson", polygon(RING[:-1])),
    "Esri JSON": lambda folder: text(
        folder / "a.json", {"geometryType": "esriGeometryPolygon", "features": [{"geometry": {"rings": [RING]}}]}
    ),
    "named CRS": lambda folder: utm_json(
        folder, {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32618"}}
    ),
    "linked CRS": lambda folder: utm_json(folder, {"type": "link", "properties": {"href": "ref/epsg/32618/proj4/"}}),
    **{
        f"wrapped by {turn}": lambda folder, turn=turn: text(
            folder / "a.json", polygon([[x + turn, y] for x, y in RING])
        )
        for turn in (-360, 360, 720)
    },
    "wrapped box": lambda folder: [-432.195, 42.47, -432.18, 42.49],
    **{
        f"odd path to {name}": lambda folder, name=name: oddly_named(folder, name)
        for name in ("a.shp", "a.gpkg", "a.json")
    },
    "named like WKT": lambda folder: text(folder / "Polygon (2).geojson", polygon(RING)).name,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    assert cropped(FORMS[form](tmp_path)) == (10, 5, 20, 15)


def test_the_order_of_qgis_is_not_taken_for_a_huge_box():
    with warns(Code.AREA_OUT_OF_ORDER, match=r"out of order.*\[-72.195, 42.47, -72.18, 42.49\]"):
        assert cropped([-72.195, -72.18, 42.47, 42.49]) == (10, 5, 20, 15)
    assert cropped([-100, -10, 40, 60]) == cropped([-180, -90, 180, 90]) == (0, 0, 40, 30)


@pytest.mark.parametrize(
    ("name", "crs"), [("a.geojson", "EPSG:4326"), ("a.gpkg", "EPSG:4326"), ("a.shp", "EPSG:32618")]
)
def test_only_polygons_near_the_scene_count_against_the_limit(tmp_path, monkeypatch, name, crs):
    monkeypatch.setattr(outline, "MAX_POLYGONS", 5)
    monkeypatch.setattr(vectors, "MIN_FEATURE_BYTES", 10)
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    far = [shapely.box(-73 + step, 41, -72.99 + step, 41.01) for step in np.arange(100) / 50]
    path = write(tmp_path / name, shapely.transform([*far, SITE], project, interleaved=False), crs)
    assert cropped(path) == (10, 5, 20, 15)
    with pytest.raises(TomometError, match=r"6 polygons with .* near the scene, and the limits are 5"):
        cropped(write(tmp_path / "near" / name, shapely.transform([SITE] * 6, project, interleaved=False), crs))


def test_what_cannot_be_an_area_is_named(tmp_path, monkeypatch):
    tangle = np.random.default_rng(0).uniform((-72.2, 42.46), (-72.17, 42.5), (2000, 2))
    (tmp_path / "empty").mkdir()
    for area, message in {
        layers(tmp_path, "layername=forest"): "has no layer 'forest'. Its layers: plots, Site",
        tmp_path / "a.gpkg": r"several layers \(plots, Site\). Choose one, as in 'a.gpkg\|layername=plots'",
        "POLYGON ((1 2, 3": "is not valid WKT",
        "POINT (-72.19 42.48)": "has no polygon",
        shapely.Polygon(tangle).wkt: "tangle",
        text(tmp_path / "cut.zip", "PK"): "cut.zip: cannot be read",
        text(tmp_path / "text.shp", polygon(RING)): "is not a shapefile",
        tmp_path / "empty": "is empty",
    }.items():
        with pytest.raises(TomometError, match=message):
            cropped(area)
    monkeypatch.setattr(sources, "MAX_MARKUP_BYTES", 100)
    for area in (text(tmp_path / "a.geojson", polygon(RING)), packed(tmp_path), kmz(tmp_path)):
        with pytest.raises(TomometError, match="the limit is"):
            cropped(area)


def test_a_polygon_that_cannot_be_read_is_not_dropped_in_silence(tmp_path):
    content = polygon(RING)
    content["features"] += polygon([[None, 1], *RING])["features"]
    with warns(Code.SKIPPED_FEATURES, match="1 of its 2 features have no shape"):
        assert cropped(text(tmp_path / "a.geojson", content)) == (10, 5, 20, 15)
