"""Small stacks of every format, written from the formats' descriptions, over one layer of known height."""

import itertools
import struct
import warnings

import h5py
import numpy as np
import rasterio

HEIGHT = 12.0
"""This is the height of the layer, in metres."""
SHAPE = (48, 20)
"""This is the number of lines and of samples."""
KZ = np.array([0.0, 0.045, -0.052, 0.11, 0.16, -0.1, 0.21])
"""This is each track's kz at the middle of the swath, in rad/m."""


def kz_field(shape=SHAPE):
    """Return kz (track, azimuth, range) in rad/m, falling across the swath and drifting along it."""
    lines, samples = np.ogrid[: shape[0], : shape[1]]
    return (KZ[:, None, None] * (1.1 - 0.2 * samples / shape[1] + 0.02 * lines / shape[0])).astype("f4")


def images(kz, *, sign=1, height=HEIGHT, seed=0):
    """Return images of a thin layer, with the shape of kz: speckle times exp(sign j kz height), and a little noise."""
    random = np.random.default_rng(seed)
    speckle = random.normal(size=(*kz.shape[1:], 2)) @ [1, 1j]
    noise = random.normal(size=(*kz.shape, 2)) @ [1, 1j]
    return (speckle * np.exp(1j * sign * kz * height) + 0.03 * noise).astype("c8")


def terrain_phase(shape=SHAPE):
    """Return flattening phases (track, azimuth, range) of hundreds of radians, which are 0 for the first track."""
    lines, samples = np.ogrid[: shape[0], : shape[1]]
    return (KZ[:, None, None] * (2000 + 31.0 * samples + 7.0 * lines)).astype("f4")


def height_of(stack):
    """Return the height at which the scene's beamforming profile peaks: a check that owes nothing to the estimators."""
    heights = np.arange(-40, 40, 0.05)
    kz = stack["kz"].compute().broadcast_like(stack[["azimuth", "range"]]).transpose("azimuth", "range", "track").values
    if "slc" in stack:
        samples = np.moveaxis(stack["slc"].values, 0, -1)
        products = samples * samples[..., :1].conj()
    else:
        products = stack["covariance"].values[..., 0]
    lags = (kz - kz[..., :1]).ravel()[::5]
    products = products.ravel()[::5]
    is_valid = np.isfinite(lags + products)
    profile = (products[is_valid] @ np.exp(-1j * np.outer(lags[is_valid], heights))).real
    return heights[profile.argmax()]


def write_raster(path, values, driver="GTiff", **profile):
    """Write ([band,] row, column) with GDAL. Any more leading axes become bands too."""
    values = values.reshape(-1, *values.shape[-2:])
    profile = {
        "count": len(values),
        "height": values.shape[1],
        "width": values.shape[2],
        "dtype": values.dtype,
    } | profile
    path.parent.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="ignore"), rasterio.open(path, "w", driver=driver, **profile) as file:
        file.write(values)


def write_each(folder, name, arrays, write=write_raster, first=0, **options):
    """Write each array to its own file, whose name has its number, from `first` on, in place of ``{}``."""
    for number, array in enumerate(arrays, first):
        write(folder / name.format(number), array, **options)


def write_envi(path, values, *, big_endian=False):
    """Write an image and its ENVI header."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(values.astype(values.dtype.newbyteorder(">" if big_endian else "<")).tobytes())
    code = {"int16": 2, "float32": 4, "float64": 5, "complex64": 6}[values.dtype.name]
    path.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {values.shape[1]}\nlines = {values.shape[0]}\nbands = 1\nheader offset = 0\n"
        f"data type = {code}\ninterleave = bsq\nbyte order = {int(big_endian)}\n"
    )


def write_isce(path, values):
    """Write a complex image with the .vrt and .xml files that ISCE2 puts beside it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(values.astype("<c8").tobytes())
    rows, columns = values.shape
    path.with_name(f"{path.name}.vrt").write_text(
        f'<VRTDataset rasterXSize="{columns}" rasterYSize="{rows}">'
        '<VRTRasterBand dataType="CFloat32" band="1" subClass="VRTRawRasterBand">'
        f'<SourceFilename relativeToVRT="1">{path.name}</SourceFilename><ByteOrder>LSB</ByteOrder>'
        f"<ImageOffset>0</ImageOffset><PixelOffset>8</PixelOffset><LineOffset>{8 * columns}</LineOffset>"
        "</VRTRasterBand></VRTDataset>"
    )
    properties = {"width": columns, "length": rows, "number_bands": 1, "data_type": "CFLOAT", "scheme": "BIP"}
    text = "".join(f'<property name="{key}"><value>{value}</value></property>' for key, value in properties.items())
    path.with_name(f"{path.name}.xml").write_text(
        f'<imageFile>{text}<property name="byte_order"><value>l</value></property></imageFile>'
    )


def write_rat(path, values, version="2"):
    """Write an image as F-SAR does.

    `version` is "2"; "1<" or "1>" for the two byte orders of version 1; or "tif" for a GeoTIFF instead, and "tif2" for
    one with two real bands in place of a complex one.
    """
    if version.startswith("tif"):
        parts = np.stack([values.real, values.imag]) if version == "tif2" and values.dtype.kind == "c" else values
        write_raster(path.with_suffix(".tif"), parts)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    code = {"float32": 4, "complex64": 6}[values.dtype.name]
    rows, columns = values.shape
    order = ">" if version == "1>" else "<"
    if version == "2":
        header = struct.pack("<4sfii8ii", b"RAT2", 2.0, 2, 1, columns, rows, 1, 1, 9, 9, 0, 0, code).ljust(1000, b"\0")
    else:
        header = struct.pack(f"{order}5i", 2, columns, rows, code, 100).ljust({"<": 112, ">": 116}[order], b"\0")
    path.write_bytes(header + values.astype(values.dtype.newbyteorder(order)).tobytes())


def write_fsar(folder, *, master="16afrisr0602", version="2", flat_earth=False):
    """Write a P-band campaign folder whose HV layer is at HEIGHT and whose HH layer is at 0."""
    kz = kz_field()
    terrain = terrain_phase()
    earth = terrain / 3 if flat_earth else np.zeros_like(terrain)
    for track in range(len(KZ)):
        name = f"{master[:-2]}{int(master[-2:]) + track:02}"
        base = folder / f"FL{name[-4:-2]}" / f"PS{name[-2:]}" / "TP01"
        for pol, height in (("hh", 0), ("hv", HEIGHT)):
            slc = (images(kz, sign=-1, height=height) * np.exp(-1j * terrain.astype(float) - 1j * earth)).astype("c8")
            on_own_grid = slc[0] if track == 0 else slc[0, :9]  # Only the master's may be read.
            write_rat(base / f"RGI/RGI-SR/slc_{name}_P{pol}_tP01.rat", on_own_grid, version)
            if track == 0:
                continue
            coregistered = base / "INF/INF-SR"
            ending = f"{master}_{name}_P{pol}_tP01.rat"
            write_rat(coregistered / f"slc_coreg_{ending}", slc[track], version)
            write_rat(coregistered / f"kz_{ending}", kz[track], version)
            if flat_earth:  # Older campaigns also have the polarisation in the names of their phases.
                write_rat(coregistered / f"pha_dem_{ending}", terrain[track], version)
                write_rat(coregistered / f"pha_fe_{ending}", earth[track], version)
            else:
                write_rat(coregistered / f"pha_dem_{ending.replace(pol, '')}", terrain[track], version)
        write_rat(base / f"RGI/RGI-SR/incidence_{name}_P_tP01.rat", np.full(SHAPE, np.pi / 6, "f4"), version)
        (base / "RGI/RGI-RDP").mkdir()
        (base / f"RGI/RGI-RDP/pp_{name}_Phv_tP01.xml").write_text(
            '<stexml><object><parameter name="ps_az"><value>0.9</value></parameter>'
            '<parameter name="res_rg"><value>3.0</value></parameter>'
            '<parameter name="ps_rg"><value>1.2</value></parameter></object></stexml>'
        )


def uavsar_position(lines, samples):
    """Return the latitude and the longitude of these samples, in degrees."""
    return -0.2 + 5.4e-6 * lines + 0 * samples, 11.6 + 2.2e-5 * samples + 0 * lines


def write_uavsar(folder, rows=(29, 19), stack="03_BC"):
    """Write a stack in segments of `rows` lines, whose HV layer is at HEIGHT and whose HH layer is at 0."""
    folder.mkdir(exist_ok=True)
    kz = kz_field()
    width = SHAPE[1]
    tracks = [f"lopenp_TM140_16008_{number + 2:03}_160225" for number in range(len(KZ))]
    text = ["; UAVSAR stack annotation", "", f"Number of Segments (-) = {len(rows)}"]
    text += [f"stackline{number + 1} (&) = {track}_L090HH_01 ; a track" for number, track in enumerate(tracks)]
    text += ["1x1 SLC Azimuth Pixel Spacing (m) = 0.6", "1x1 SLC Range Pixel Spacing (m) = 1.66551366"]
    text += ["Number of Range Looks in 2x8 SLC (-) = 2", "Number of Azimuth Looks in 2x8 SLC (-) = 8"]
    for segment, (top, count) in enumerate(zip(np.cumsum((0, *rows)), rows, strict=False), 1):
        llh = f"lopenp_TM140_{stack}_s{segment}_2x8.llh"
        text += [f"slc_{segment}_1x1 Rows   (pixels) = {count}", f"slc_{segment}_1x1 Columns   (pixels) = {width}"]
        text += [f"llh_{segment}_2x8 (&) = {llh} ; File Size 0 bytes"]
        for name in ("llh", "lkv"):
            text += [f"{name}_{segment}_2x8 Rows (pixels) = {count // 8}"]
            text += [f"{name}_{segment}_2x8 Columns (pixels) = {width // 2}"]
        position = uavsar_position(top + 3.5 + 8 * np.arange(count // 8)[:, None], 0.5 + 2 * np.arange(width // 2))
        np.stack([*position, 0 * position[0] + 290], axis=-1).astype("<f4").tofile(folder / llh)
        for number, track in enumerate(tracks):
            cells = kz[number, top : top + count // 8 * 8].reshape(-1, 8, width // 2, 2).mean(axis=(1, 3))
            cells.astype("<f4").tofile(folder / f"{track}_L090_{stack}_s{segment}_2x8.kz")
            for pol, height in (("HH", 0), ("HV", HEIGHT)):
                slc = images(kz, height=height)[number, top : top + count]
                slc.astype("<c8").tofile(folder / f"{track}_L090{pol}_{stack}_s{segment}_1x1.slc")
    for track in tracks:
        for pol in ("HH", "HV"):
            (folder / f"{track}_L090{pol}_{stack}.ann").write_text("\n".join([*text, f"Polarization (&) = {pol}\n"]))


def write_gamma(path, values, kind="FCOMPLEX", more=""):
    """Write a complex image and its GAMMA parameter file, which ends with the lines `more`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    stored = np.stack([values.real, values.imag], axis=-1).astype(">i2") if kind == "SCOMPLEX" else values.astype(">c8")
    stored.tofile(path)
    path.with_name(f"{path.name}.par").write_text(
        "Gamma Interferometric SAR Processor (ISP) - Image Parameter File\n\ntitle:     a scene: forêt\n"
        f"range_samples:  {values.shape[1]}\nazimuth_lines:  {values.shape[0]}\nimage_format:   {kind}\n{more}",
        encoding="utf-8",
    )


def write_snap(folder):
    """Write a SNAP stack whose tie points are 11 lines and 7 samples apart, from the corner of the first sample."""
    bands = {}
    for number, image in enumerate(images(kz_field())):
        role = f"slv{number}" if number else "mst"
        name = f"HV_{role}_{number + 1:02}Mar2020"
        bands |= {f"i_{name}": image.real, f"q_{name}": image.imag}
    latitude, longitude = uavsar_position(11 * np.arange(6)[:, None] - 0.5, 7 * np.arange(4) - 0.5)
    grids = {"latitude": latitude, "longitude": longitude, "incident_angle": np.full_like(latitude, 35)}
    for name, values in (bands | {f"tie_point_grids/{name}": grid for name, grid in grids.items()}).items():
        write_envi(folder / f"stack.data/{name}.img", values, big_endian=True)
    layout = "<NCOLS>4</NCOLS><NROWS>6</NROWS><OFFSET_X>0.0</OFFSET_X><OFFSET_Y>0.0</OFFSET_Y>"
    (folder / "stack.dim").write_text(
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<Dimap_Document name="Lopé"><Data_Access>'
        + "".join(f'<Data_File><DATA_FILE_PATH href="stack.data/{name}.hdr" /></Data_File>\n' for name in bands)
        + "</Data_Access><Tie_Point_Grids>"
        + "".join(
            f"<Tie_Point_Grid_Info><TIE_POINT_GRID_NAME>{name}</TIE_POINT_GRID_NAME>{layout}"
            "<STEP_X>7.0</STEP_X><STEP_Y>11.0</STEP_Y></Tie_Point_Grid_Info>\n"
            for name in grids
        )
        + '</Tie_Point_Grids><Dataset_Sources><MDElem name="metadata"><MDElem name="Abstracted_Metadata">'
        '<MDATTR name="range_bandwidth" type="float64">56.5</MDATTR>'
        "</MDElem></MDElem></Dataset_Sources></Dimap_Document>",
        encoding="latin-1",
    )


def cell(items, shape=None):
    """Return a MATLAB cell array, by default a row."""
    return np.fromiter(items, object).reshape(shape or (1, -1))


def struct_array(**fields):
    """Return a row of MATLAB structs, given the values of each field."""
    records = np.empty((1, len(next(iter(fields.values())))), [(name, object) for name in fields])
    for name, values in fields.items():
        records[name] = cell(values)
    return records


def write_matlab73(path, variables):
    """Write HDF5 after a 512-byte header, with axes reversed, complex values as compounds and cells as references."""
    reference_numbers = itertools.count()

    def put(group, name, values):
        if isinstance(values, str):
            item = put(group, name, np.array([ord(letter) for letter in values], "u2"))
            item.attrs["MATLAB_class"] = np.bytes_("char")
            return item
        values = np.atleast_2d(cell(values) if isinstance(values, list) else values)
        if values.dtype.names:
            fields = group.create_group(name)
            for field in values.dtype.names:
                put(fields, field, values[field])
            return fields
        if values.dtype == object:
            store = group.file.require_group("#refs#")
            cells = [put(store, str(next(reference_numbers)), item).ref for item in values.flat]
            return group.create_dataset(name, data=np.reshape(cells, values.shape).T, dtype=h5py.ref_dtype)
        if values.dtype.kind == "c":
            values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
        return group.create_dataset(name, data=values.T, compression="gzip")

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            put(file, name, values)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\x00\x02IM")
