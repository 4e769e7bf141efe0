"""Writes a synthetic BIOMASS L1c stack of any size, with the real compression and tiling, in bounded memory.

The scene is one layer of known height under speckle. Its kz, phase screens and geolocation are closed-form functions of
line and sample, so a test can compare a reader with them and not with another interpolation.
"""

import zipfile
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import h5py
import numpy as np
import rasterio

NO_DATA = -9999.0
LINE_INTERVAL, SAMPLE_INTERVAL, FIRST_SAMPLE_TIME = 0.000981546929703351, 1.32183907894041e-07, 0.0049
BASELINES = (-2790.0, -1940.0, -880.0, 0.0, 1030.0, 1870.0, 2970.0)
POWERS = {"HH": 0.4, "HV": 0.1, "VH": 0.08, "VV": 0.25, "XX": 0.09}
STEP = (12, 2)


@dataclass(frozen=True)
class Scene:
    """The truth. Functions take a column of lines and a row of samples."""

    shape: tuple[int, int] = (200, 60)
    baselines: tuple[float, ...] = BASELINES
    height: float = 15.0
    spread: float = 4.0
    noise: float = 0.05
    border: int = 0
    """Lines and samples without data, at the top and at the left."""
    west: float = -70.0
    slope: float = 0.0
    """The range slope in the tables, in degrees. The pixels take no notice of it."""
    bandwidth: float = 6e6
    """That of the annotation, in Hz. The pixels have no range response, as if filtered to a common band."""
    direction: str = "ascending"
    """That of the annotation. A subclass turns the scene itself, by `latitude` and `longitude`."""

    def kz(self, track, lines, samples):
        """As stored: opposite to the baseline, and a height z gives exp(-j kz z)."""
        return -5.55e-5 * self.baselines[track] * (1.12 - 0.24 * samples / self.shape[1]) + 0 * lines

    def flattening(self, track, lines, samples):
        """Thousands of radians, and more than pi from node to node in range."""
        return self.baselines[track] * (1.0 + 8e-4 * samples + 3e-6 * lines)

    def phase_error(self, track, lines, samples):
        """What the SKP screen removes, before it is wrapped."""
        return self.baselines[track] * (1e-3 + 2e-6 * lines + 1e-5 * samples)

    def latitude(self, lines, samples):
        return 3.5 + 5.9e-5 * lines + 8.4e-5 * samples

    def longitude(self, lines, samples):
        return (self.west + 180 + 1.25e-5 * lines - 3.97e-4 * samples) % 360 - 180

    def incidence(self, lines, samples):
        return 23.5 + 6.0 * samples / self.shape[1] + 0 * lines

    def range_slope(self, lines, samples):
        return self.slope + 0.0 * (lines + samples)

    def dem(self, lines, samples):
        return 240 + 0.01 * lines - 0.05 * samples

    def strip(self, channel, lines, samples, seed):
        """The (track, line, sample) values that a reader should return for one strip of tiles."""
        return calibrated_strip(self, channel, lines, samples, seed)

    def corners(self):
        """(4, 2): longitude and latitude."""
        lines, samples = np.array([[0, 0, 1, 1], [0, 1, 1, 0]]) * (np.array(self.shape)[:, None] - 1)
        return np.transpose([self.longitude(lines, samples), self.latitude(lines, samples)])


def write_l1c_stack(
    folder,
    shape=(200, 60),
    *,
    scene=None,
    polarizations=("HH", "HV", "VH", "VV"),
    layout="current",
    applied="none",
    skp=True,
    version=None,
    zipped=None,
    frame=1,
    start=date(2026, 5, 1),
    cycle=3,
    stamp="02_E2OS6Z",
    tile=512,
    seed=0,
):
    """Write one product for each baseline into `folder`, and return their paths.

    `layout` is "current" (format 1.6.1) or "old" (before launch: other names, and phases in degrees). `applied` says
    which screens are already in the pixels: "none", "flattening" or "both". `zipped` is None, "stored" or "deflated".
    `scene` replaces `shape` where more than the size is to be chosen. Stacks of one `frame` and major `cycle` are
    processings of the same passes, and the one with the largest `stamp` is the newest.
    """
    scene = scene or Scene(tuple(shape))
    version = version or {"current": "4.4.4", "old": "3.3.0"}[layout]
    names = [_name(track, frame, start, cycle, stamp) for track in range(len(scene.baselines))]
    primary = names[int(np.argmin(np.abs(scene.baselines)))]
    products = []
    for track, name in enumerate(names):
        product, stem = Path(folder) / name, name[:70].lower()
        for part in ("measurement", "annotation_coregistered", "annotation_primary"):
            (product / part).mkdir(parents=True)
        (product / f"{name.lower()}.xml").write_text(_header(stack_id(names, scene.direction)))
        annotation = _annotation(scene, track, name, primary, polarizations, applied, version)
        (product / "annotation_coregistered" / f"{stem}_annot.xml").write_text(annotation)
        (product / "annotation_primary" / f"{stem}_annot.xml").write_text("<mainAnnotation/>")
        _write_tables(product / "annotation_coregistered" / f"{stem}_lut.nc", scene, track, layout, skp)
        products.append(product)
    _write_pixels(products, scene, polarizations, applied, tile, seed)
    return [zip_product(product, zipped) for product in products] if zipped else products


def zip_product(product, compression="deflated", *, into=None):
    """Zip a product folder. Unless the zip goes `into` another folder, it replaces the product."""
    path = (into or product.parent) / f"{product.name}.zip"
    method = {"stored": zipfile.ZIP_STORED, "deflated": zipfile.ZIP_DEFLATED}[compression]
    files = sorted(product.rglob("*"), reverse=True)
    with zipfile.ZipFile(path, "w", method, compresslevel=1) as archive:
        for file in filter(Path.is_file, files):
            archive.write(file, file.relative_to(product.parent))
    if into is None:
        for file in (*files, product):
            file.unlink() if file.is_file() else file.rmdir()
    return path


def stack_id(names, direction):
    first, last = names[0], names[-1]
    return f"BIO_S1_STA__ID_{first[15:30]}_{last[31:56]}_N0{first[67:70]}_W0700_{direction[0].upper()}_{first[71:]}"


def _name(track, frame, start, cycle, stamp):
    day = f"{start + timedelta(3 * track):%Y%m%d}"
    return f"BIO_S1_STA__1S_{day}T103000_{day}T103021_T_G01_M{cycle:02}_C{track + 1:02}_T029_F{frame:03}_{stamp}"


def _header(stack):
    return f'<bio:Product xmlns:bio="http://earth.esa.int/biomass/1.0"><bio:stackID>{stack}</bio:stackID></bio:Product>'


def _annotation(scene, track, name, primary, polarizations, applied, version):
    channels = "".join(f"<polarisation>{channel}</polarisation>" for channel in polarizations)
    return f"""<?xml version="1.0" encoding="utf-8"?>
<mainAnnotation>
  <acquisitionInformation>
    <productType>STA</productType>
    <polarisationList count="{len(polarizations)}">{channels}</polarisationList>
    <startTime>{name[15:19]}-{name[19:21]}-{name[21:23]}T10:30:00.250000</startTime>
    <orbitPass>{scene.direction.capitalize()}</orbitPass>
  </acquisitionInformation>
  <sarImage>
    <firstSampleSlantRangeTime units="s">{FIRST_SAMPLE_TIME}</firstSampleSlantRangeTime>
    <rangeTimeInterval units="s">{SAMPLE_INTERVAL}</rangeTimeInterval>
    <azimuthTimeInterval units="s">{LINE_INTERVAL}</azimuthTimeInterval>
    <rangePixelSpacing units="m">19.8139</rangePixelSpacing>
    <azimuthPixelSpacing units="m">6.7089</azimuthPixelSpacing>
    <numberOfSamples>{scene.shape[1]}</numberOfSamples>
    <numberOfLines>{scene.shape[0]}</numberOfLines>
    <footprint count="8" units="deg">{" ".join(map(str, scene.corners()[:, ::-1].ravel()))}</footprint>
    <noDataValue>{NO_DATA}</noDataValue>
  </sarImage>
  <instrumentParameters><radarCarrierFrequency units="Hz">435000000.0</radarCarrierFrequency></instrumentParameters>
  <processingParameters>
    <processorVersion>1.0.0</processorVersion>
    <rangeProcessingParameters>
      <windowType>Hamming</windowType>
      <windowCoefficient>0.8555</windowCoefficient>
      <totalBandwidth units="Hz">7565217.4</totalBandwidth>
      <processingBandwidth units="Hz">{scene.bandwidth}</processingBandwidth>
    </rangeProcessingParameters>
  </processingParameters>
  <staProcessingParameters>
    <processorVersion>{version}</processorVersion>
    <skpPhaseCorrectionFlag>{str(applied != "none").lower()}</skpPhaseCorrectionFlag>
    <skpPhaseCorrectionFlatteningOnlyFlag>{str(applied == "flattening").lower()}</skpPhaseCorrectionFlatteningOnlyFlag>
  </staProcessingParameters>
  <staCoregistrationParameters>
    <primaryImage>{primary.replace("STA", "SCS")}</primaryImage>
    <secondaryImage>{name.replace("STA", "SCS")}</secondaryImage>
    <normalBaseline units="m">{scene.baselines[track]}</normalBaseline>
  </staCoregistrationParameters>
  <staQuality><overallProductQualityIndex>3758096385</overallProductQualityIndex></staQuality>
</mainAnnotation>
"""


def _write_tables(path, scene, track, layout, skp):
    lines, samples = np.ogrid[: scene.shape[0] : STEP[0], : scene.shape[1] : STEP[1]]
    old = layout == "old"
    screen, unit, scale = ("PhasesScreen", "deg", 180 / np.pi) if old else ("PhaseScreen", "rad", 1)
    incidence = scene.incidence(lines, samples)
    tables = {
        "coregistration/waveNumbers": (scene.kz(track, lines, samples), "rad/m"),
        f"coregistration/flattening{screen}": (scale * scene.flattening(track, lines, samples), unit),
        "geometry/latitude": (scene.latitude(lines, samples), "deg"),
        "geometry/longitude": (scene.longitude(lines, samples), "deg"),
        "geometry/height": (scene.dem(lines, samples), "m"),
        "geometry/incidenceAngle": (incidence, "deg"),
        f"geometry/{'terrainSlope' if old else 'rangeTerrainSlope'}": (scene.range_slope(lines, samples), "deg"),
        "radiometry/sigmaNought": (np.sin(np.radians(incidence)), ""),
        "radiometry/gammaNought": (np.tan(np.radians(incidence)), ""),
    }
    if skp:
        wrapped = np.angle(np.exp(1j * scene.phase_error(track, lines, samples)))
        tables[f"skpPhaseCalibration/skpCalibration{screen}"] = (scale * wrapped, unit)
    if not old and scene.baselines[track]:
        tables["interferometry/coherence"] = (0 * incidence + 0.5, "")
    with h5py.File(path, "w") as file:
        file["relativeAzimuthTime"] = lines[:, 0] * LINE_INTERVAL
        file["slantRangeTime"] = FIRST_SAMPLE_TIME + samples[0] * SAMPLE_INTERVAL
        for name, (values, units) in tables.items():
            if name.startswith(("coregistration", "skp")):
                values = np.where((lines < scene.border) | (samples < scene.border), NO_DATA, values)
            values = values.astype("f8" if name.endswith(("itude", "height")) else "f4")
            # Like netCDF's default, chunks of megabytes that keep the table's proportions.
            pieces = int(np.ceil(np.sqrt(values.nbytes / 2**24)))
            chunks = tuple(-(-size // pieces) for size in values.shape)
            table = file.create_dataset(name, data=values, chunks=chunks, compression="gzip", shuffle=True)
            table.attrs.update(units=np.bytes_(units), _FillValue=np.array([NO_DATA], values.dtype))


def _write_pixels(products, scene, polarizations, applied, tile, seed):
    height, width = scene.shape
    profile = {"driver": "GTiff", "height": height, "width": width, "count": len(polarizations), "dtype": "float32"}
    profile |= {"tiled": True, "blockxsize": tile, "blockysize": tile, "interleave": "band", "nodata": NO_DATA}
    profile |= {"compress": "lerc_zstd", "bigtiff": "if_safer", "crs": "EPSG:4326"}
    profile["gcps"] = [rasterio.control.GroundControlPoint(0, 0, scene.west, 3.5)]
    files = [
        [
            rasterio.open(
                product / "measurement" / f"{product.name[:70].lower()}_i_{part}.tiff",
                "w",
                max_z_error=error,
                **profile,
            )
            for part, error in (("abs", 1e-4), ("phase", 1e-3))
        ]
        for product in products
    ]
    with rasterio.Env(GDAL_CACHEMAX=64 * 2**20):
        for top in range(0, height, tile):
            lines, samples = np.ogrid[top : min(top + tile, height), :width]
            window = ((top, top + len(lines)), (0, width))
            outside = (lines < scene.border) | (samples < scene.border)
            for band, channel in enumerate(polarizations):
                images = scene.strip(channel, lines, samples, seed)
                for track, (image, pair) in enumerate(zip(images, files, strict=True)):
                    phase = np.angle(image).astype(float)
                    if applied == "none":
                        phase -= scene.flattening(track, lines, samples)
                    if applied != "both":
                        phase -= scene.phase_error(track, lines, samples)
                    phase -= 2 * np.pi * np.rint(phase / (2 * np.pi))
                    for file, values in zip(pair, (np.abs(image), phase), strict=True):
                        file.write(np.where(outside, NO_DATA, values).astype("f4"), band + 1, window=window)
        for pair in files:
            for file in pair:
                file.close()


def calibrated_strip(scene, channel, lines, samples, seed=0):
    """One Gaussian layer under speckle."""
    kz = np.array([scene.kz(track, 0, samples[0]) for track in range(len(scene.baselines))]).T
    lag = kz[:, :, None] - kz[:, None, :]
    covariance = np.exp(-1j * lag * scene.height - (lag * scene.spread) ** 2 / 2) + scene.noise * np.eye(kz.shape[1])
    root = np.linalg.cholesky(covariance * POWERS[channel] / 2).astype("c8")
    random = np.random.default_rng([seed, int(lines[0, 0]), list(POWERS).index(channel)])
    white = random.standard_normal((*kz.shape, 2 * len(lines)), dtype="f4").view("c8")
    return np.ascontiguousarray((root @ white).transpose(1, 2, 0))
