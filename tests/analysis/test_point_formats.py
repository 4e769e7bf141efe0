"""The same footprints as granules, Parquet, workbooks and other tools' tables."""

import csv
import gzip
import json
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import pytest
import shapely
import xarray as xr

from tomomet import TomometError
from tomomet._analysis.references.columns import Reference
from tomomet._analysis.references.comparison import pair_up, write_pairs
from tomomet._analysis.references.matching import match_reference

LON, LAT = -72.195 + 0.01 * np.arange(6), 42.495 - 0.01 * np.arange(6)
HEIGHT = np.array([5.5, 12, 20.25, 31, 8, 16])
RH = HEIGHT[:, None] * np.arange(101) / 98
GOOD, EVERY = [0, 2, 3, 5], list(range(6))
FLAG = np.isin(EVERY, GOOD).astype("u1")
SHOTS = 20820000300123451 + np.arange(6, dtype="u8")
EAST, NORTH = pyproj.Transformer.from_crs(4326, 32618, always_xy=True).transform(LON, LAT)


def mosaic(west=-72.2, north=42.5, step=0.01, size=6):
    """Return maps in which point number n lies in the pixel (n, n)."""
    layers = {"canopy_height": np.diag(np.resize(HEIGHT, size)), "ground_elevation": np.full((size, size), 300.0)}
    layers["forest_flags"] = np.zeros((size, size), "u2")
    about = {"long_name": "a map", "units": "m"}
    attrs = {"crs": "EPSG:4326", "transform": [step, 0, west, 0, -step, north]}
    return xr.Dataset({name: (("y", "x"), values, about) for name, values in layers.items()}, attrs=attrs)


def table(path, **columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def arrays(path, datasets):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file.update(datasets)
    return path


def gedi(path, beams=(("BEAM0000", np.s_[:2]), ("BEAM0101", np.s_[2:])), within="", **more):
    """Write a granule with an empty beam, and a shot far away at the start of each other one."""
    columns = {f"{within}lon_lowestmode": LON, f"{within}lat_lowestmode": LAT, "shot_number": SHOTS, **more}
    datasets = {
        f"{beam}/{name}": np.concatenate([0 * cells[:1], cells[part]])
        for beam, part in beams
        for name, cells in columns.items()
    }
    return arrays(path, datasets | {"BEAM1011/ancillary/x": [1], "METADATA/x": [1]})


def granules(folder):
    gedi(folder / "l2a" / "a.h5", [("BEAM0000", np.s_[:2])], rh=RH, quality_flag=FLAG)
    gedi(folder / "l2a" / "b.h5", [("BEAM0110", np.s_[2:])], rh=RH, l2a_quality_flag_rel3=FLAG)
    (folder / "l2a" / "README.txt").write_text("Two orbits")
    return folder / "l2a"


def atl08(path):
    wide = {"longitude_20m": LON, "latitude_20m": LAT, "canopy/h_canopy_20m": HEIGHT}
    columns = {name: np.column_stack([np.full((6, 4), 3.4028235e38), cells]) for name, cells in wide.items()}
    columns |= {"longitude": LON, "latitude": LAT, "canopy/h_canopy": np.where(FLAG, HEIGHT, 3.4028235e38)}
    return arrays(path, {f"gt1r/land_segments/{name}": cells for name, cells in columns.items()})


def parquet(path, geo=None, **columns):
    pq.write_table(pa.table(columns, metadata={"geo": json.dumps(geo)} if geo else None), path)
    return path


def vector(path, **columns):
    shapes = shapely.to_wkb(shapely.points(LON, LAT))
    pyogrio.raw.write(path, shapes, [*columns.values()], [*columns], crs="EPSG:4326", geometry_type="Point")
    return path


def workbook(path):
    pyogrio.raw.write(path, None, [np.array(["Read me"], object)], ["notes"], layer="about")
    rows = [["", "", ""], ["Lon", "Lat", "Height (m)"], *np.column_stack([LON, LAT, HEIGHT]).astype(str)]
    pyogrio.raw.write(
        path, None, list(np.array(rows, object).T), ["Plots of 2026", "b", "c"], layer="plots", append=True
    )
    return path


def later_sheet(path):
    pyogrio.raw.write(path, None, [np.array(["Exported", "in 2026"], object)], ["notes"], layer="about")
    pyogrio.raw.write(path, None, [LON, LAT, HEIGHT], ["lon", "lat", "height"], layer="plots", append=True)
    return path


def lvis(path):
    rows = (
        f" 1001  {n} {x + 360:.6f}\t{y:.6f} 300.0 {h / 2} {h}"
        for n, x, y, h in zip(EVERY, LON, LAT, HEIGHT, strict=True)
    )
    path.write_text("\n".join(["# Level 2, with GLON and more", "# LFID SHOTNUMBER GLON GLAT ZG RH50 RH98", *rows]))
    return path


def zipped(path):
    with zipfile.ZipFile(path.with_suffix(".zip"), "w") as archive:
        archive.write(path, f"download/{path.name}")
    return path.parent


def netcdf(path):
    xr.Dataset(
        {"rh98": ("shot", 100 * HEIGHT, {"units": "cm"})}, {"lon": ("shot", LON), "lat": ("shot", LAT)}
    ).to_netcdf(path)
    return path


GEO = {"primary_column": "geometry", "columns": {"geometry": {"crs": pyproj.CRS(32618).to_json_dict()}}}
PLACE = {"lon": LON, "lat": LAT}
FORMS = {
    "L2A": (lambda at: gedi(at / "a.h5", rh=RH, quality_flag=FLAG, degrade_flag=0 * FLAG), GOOD),
    "L2A, version 3": (
        lambda at: gedi(at / "a.h5", rh=RH, l2a_quality_flag_rel3=FLAG, l2a_quality_flag_rel2=1 - FLAG),
        GOOD,
    ),
    "L2A subset": (lambda at: gedi(at / "subset.nc4", rh=RH), EVERY),
    "L2B": (lambda at: gedi(at / "a.h5", within="geolocation/", rh100=100 * HEIGHT, l2b_quality_flag=FLAG), GOOD),
    "L4A": (lambda at: gedi(at / "a.h5", agbd=np.where(FLAG, HEIGHT, -9999), sensitivity=LAT), GOOD),
    "folder of granules": (granules, GOOD),
    "pattern of granules": (lambda at: granules(at) / "*.h5", GOOD),
    "granule beside its zip": (lambda at: zipped(gedi(at / "in" / "a.h5", rh=RH)), EVERY),
    "ATL08": (lambda at: atl08(at / "a.h5"), GOOD),
    "ATL08 at 20 m": (lambda at: Reference(str(atl08(at / "a.h5")), "h_canopy_20m"), EVERY),
    "ATL08 table": (lambda at: table(at / "a.csv", longitude_20m=LON, latitude_20m=LAT, h_canopy_20m=HEIGHT), EVERY),
    "gediDB": (
        lambda at: parquet(
            at / "a.parquet", longitude=LON, latitude=LAT, rh_p50=LON, rh_p98=HEIGHT, quality_flag=FLAG > 0
        ),
        GOOD,
    ),
    "GEDI-H3": (
        lambda at: parquet(
            at / "a.parquet", lon_lowestmode_l2a=LON, lat_lowestmode_l2a=LAT, rh_098_l2a=HEIGHT, quality_flag_l2a=FLAG
        ),
        GOOD,
    ),
    "GeoParquet": (
        lambda at: parquet(at / "a.parquet", GEO, geometry=shapely.to_wkb(shapely.points(EAST, NORTH)), rh=RH.tolist()),
        EVERY,
    ),
    "lists in a GeoPackage": (
        lambda at: vector(at / "a.gpkg", rh=np.array([json.dumps(row) for row in RH.tolist()], object)),
        EVERY,
    ),
    "shapefile of version 3": (
        lambda at: vector(at / "a.shp", rh98=HEIGHT, l2a_quality_flag_rel3=FLAG.astype(int)),
        GOOD,
    ),
    "L4A table": (lambda at: table(at / "a.csv", **PLACE, agbd=HEIGHT, l4a_quality_flag_rel3=FLAG), GOOD),
    **{
        end: (lambda at, end=end: table(at / f"a.csv.{end}", **PLACE, rh98=HEIGHT), EVERY)
        for end in ("gz", "bz2", "xz", "zip")
    },
    **{end: (lambda at, end=end: workbook(at / f"a.{end}"), EVERY) for end in ("xlsx", "ods")},
    "later sheet": (lambda at: later_sheet(at / "a.xlsx"), EVERY),
    "LVIS": (lambda at: lvis(at / "lvis.TXT"), EVERY),
    "netCDF": (lambda at: netcdf(at / "a.nc"), EVERY),
    "feet": (lambda at: table(at / "a.csv", **PLACE, plot=EVERY, **{"Height (ft)": HEIGHT / 0.3048}), EVERY),
    "codes": (lambda at: table(at / "a.csv", **PLACE, height=[5.5, 999, 20.25, 31, -99, 16]), GOOD),
    "own names": (lambda at: Reference(str(table(at / "a.csv", E=LON, N=LAT, h=HEIGHT)), place=("E", "N")), EVERY),
    "UTM": (
        lambda at: Reference(str(table(at / "a.csv", Easting=EAST, Northing=NORTH, h=HEIGHT)), crs="EPSG:32618"),
        EVERY,
    ),
}


@pytest.mark.filterwarnings("ignore:Normalized/laundered")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_good_shots_on_a_mosaic(tmp_path, form):
    write, expected = FORMS[form]
    given = write(tmp_path)
    matches = match_reference(mosaic(), given if isinstance(given, Reference) else Reference(str(given)))
    assert matches.pixels.tolist() == [[number, number] for number in expected]
    assert pair_up(mosaic(), matches).statistics().rmse < 1e-5
    assert ("Only points whose" in matches.method) != ("No quality flag was found" in matches.method)
    write_pairs(tmp_path / "pairs.csv", {"": mosaic()}, matches)
    assert pd.read_csv(tmp_path / "pairs.csv")["reference"].tolist() == pytest.approx(HEIGHT[expected])


def test_the_filters_are_named_and_shots_keep_their_numbers(tmp_path):
    path = gedi(tmp_path / "a.h5", rh=RH, quality_flag=FLAG, degrade_flag=3 * (SHOTS[0] == SHOTS), sensitivity=LAT)
    matches = match_reference(mosaic(), Reference(str(path)))
    assert (
        "whose quality_flag is 1 and degrade_flag is 0 are used. Not used as a filter: sensitivity." in matches.method
    )
    assert "Of its 8 points" in matches.method
    assert "2 whose quality_flag is not 1, 1 whose degrade_flag is not 0, 2 outside the maps" in matches.method
    write_pairs(tmp_path / "pairs.csv", {"": mosaic()}, matches)
    with open(tmp_path / "pairs.csv", encoding="utf-8-sig") as file:
        rows = [(row["beam"], int(row["shot_number"])) for row in csv.DictReader(file)]
    assert rows == [("BEAM0101", shot) for shot in SHOTS[[2, 3, 5]].tolist()]


def test_elevations_go_with_the_map_of_elevations(tmp_path):
    path = str(gedi(tmp_path / "a.h5", rh=RH, elev_lowestmode=HEIGHT + 96))
    for reference in (Reference(path, "elev_lowestmode"), Reference(path, None, "ground_elevation")):
        matches = match_reference(mosaic(), reference)
        assert (matches.name, matches.values.tolist()) == ("ground_elevation", (HEIGHT + 96).tolist())


def test_the_digest_follows_the_files_in_a_folder(tmp_path):
    reference = Reference(str(granules(tmp_path)))
    before = reference.digest()
    assert Reference(str((tmp_path / "l2a").rename(tmp_path / "moved"))).digest() == before
    gedi(granules(tmp_path) / "c.h5", rh=RH)
    assert reference.digest() != before


def test_unfit_files_are_named(tmp_path):
    (tmp_path / "cut.h5").write_bytes(gedi(tmp_path / "a.h5", rh=RH).read_bytes()[:2000])
    (tmp_path / "cut.csv.gz").write_bytes(gzip.compress(b"lon,lat,rh98\n1,2,3\n")[:-9])
    (tmp_path / "odd.txt").write_text("# Level 2\n# ID XLON XLAT RH98\n1 287.8050 42.4950 3\n")
    (tmp_path / "a.parquet").write_text("lon,lat\n")
    for path, message in {
        tmp_path / "cut.h5": "cannot be read",
        tmp_path / "cut.csv.gz": "cannot be read",
        tmp_path / "odd.txt": "'# ID XLON XLAT RH98'. Name the two columns in output.reference_place",
        tmp_path / "a.parquet": "cannot be read as Parquet",
        arrays(tmp_path / "l1b.h5", {"BEAM0000/rxwaveform": [1]}): "no beam has shots",
        arrays(tmp_path / "uneven.h5", {"BEAM0000/longitude": LON, "BEAM0000/latitude": LAT[1:]}): "one value for each",
        parquet(tmp_path / "short.parquet", **PLACE, rh=RH[:, :5].tolist()): "do not hold 101 heights",
    }.items():
        with pytest.raises(TomometError, match=f"{path.name}.*{message}"):
            match_reference(mosaic(), Reference(str(path)))


def test_a_bug_is_not_reported_as_a_damaged_granule(tmp_path, monkeypatch):
    def fail(*_):
        raise KeyError

    monkeypatch.setattr("tomomet._readers.files.granules._find_columns", fail)
    with pytest.raises(KeyError):
        match_reference(mosaic(), Reference(str(gedi(tmp_path / "a.h5", rh=RH))))


def test_the_columns_of_the_first_file_are_copied_from_all_that_have_them(tmp_path):
    table(tmp_path / "a.csv", lon=LON[:2], lat=LAT[:2], rh98=HEIGHT[:2], plot=["01", "02"], crew="A")
    table(tmp_path / "b.csv", crew="B", lon=LON[2:4], lat=[0, LAT[3]], rh98=HEIGHT[2:4], year=2026)
    table(tmp_path / "c.csv", lon=LON[4:5], lat=LAT[4:5], rh98=HEIGHT[4:5])
    write_pairs(tmp_path / "pairs.csv", {"": mosaic()}, match_reference(mosaic(), Reference(str(tmp_path))))
    pairs = pd.read_csv(tmp_path / "pairs.csv", dtype=str, keep_default_na=False)
    assert "year" not in pairs
    assert pairs[["record", "plot", "crew"]].to_numpy().tolist() == [
        ["1", "01", "A"],
        ["2", "02", "A"],
        ["4", "", "B"],
        ["5", "", ""],
    ]


def test_real_granules(samples):
    """The counts and the mean are those that come with the samples."""
    folder, brazil = samples / "catalogue", mosaic(-45, -13, 1, 2)
    (l2a,), (l2b,), (l4a,) = (folder.glob(f"gedi/GEDI0{product}*") for product in ("2_A", "2_B", "4_A"))
    heights = match_reference(brazil, Reference(str(l2a))).values
    assert (heights.size, heights.mean()) == (301, pytest.approx(4.611, abs=0.001))
    tops = (match_reference(brazil, Reference(str(path), "rh100")).values for path in (l2a, l2b))
    np.testing.assert_allclose(*tops, atol=0.02)
    assert match_reference(mosaic(-107, 42, 1, 2), Reference(str(folder / "icesat2"))).values[:2] == pytest.approx(
        [6.623291, 10.518555]
    )
    with pytest.raises(TomometError, match=r"no usable point in the maps. Of its 8,000 points"):
        match_reference(brazil, Reference(str(l4a)))
