"""The annotation and the main header of a BIOMASS L1c product."""

import zipfile
import zlib
from functools import lru_cache
from typing import NamedTuple
from xml.etree import ElementTree

from tomomet._errors import FileError, TomometError
from tomomet._files.folders import XML_BYTES, File, stamp


class Annotation(NamedTuple):
    polarizations: tuple[str, ...]
    shape: tuple[int, int]
    line_interval: float
    sample_interval: float
    first_sample_time: float
    azimuth_spacing: float
    no_data: float
    frequency: float
    version: str
    corrected: bool
    flattened_only: bool
    primary: str
    secondary: str
    baseline: float
    quality: int
    start_time: str
    range_bandwidth: float
    """0 if it is not given."""
    range_window: str
    """The type and the coefficient, as they are spelt in the file. Empty if they are not given."""
    direction: str | None
    """Ascending or descending, in lower case."""
    footprint: str
    """The latitude and longitude of each corner, as they are spelt in the file."""
    skp_has_holes: bool
    """Whether the processor's own correction leaves the SKP screen out where its quality is low."""


def read_annotation(file: File) -> Annotation:
    return _annotation(file, stamp(file.path))


def read_stack_id(header: File) -> str | None:
    return _stack_id(header, stamp(header.path))


# Opening each of many stacks in one folder looks at the products of them all.
@lru_cache(maxsize=8192)
def _stack_id(header: File, _stamp: object) -> str | None:
    return _parse(header).findtext(".//{*}stackID", "").strip() or None


def _parse(file: File) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(file.read(XML_BYTES))
    except (ElementTree.ParseError, zipfile.BadZipFile, zlib.error, OSError) as error:
        raise FileError(file, f"is truncated or damaged ({error})", "Download it again.") from error


@lru_cache(maxsize=8192)
def _annotation(file: File, _stamp: object) -> Annotation:
    root = _parse(file)
    if root.find("staCoregistrationParameters") is None:
        raise FileError(file, "has no stack fields", "Use the file of that name from annotation_coregistered.")

    def text(path: str, default: str | None = None) -> str:
        value = (root.findtext(path) or "").strip() or default
        if value is None:
            raise FileError(file, f"has no {path}", "Download it again.")
        return value

    def flag(name: str) -> bool:
        return text(f"staProcessingParameters/{name}", "false").lower() in ("true", "1")

    focusing = "processingParameters/rangeProcessingParameters"
    channels = root.findall("acquisitionInformation/polarisationList/polarisation")
    thresholds = root.iterfind("staQuality//skpCalibrationPhaseScreenQualityThreshold")
    direction = text("acquisitionInformation/orbitPass", "").lower()
    try:
        return Annotation(
            polarizations=tuple((channel.text or "").strip().replace("/", "") for channel in channels),
            shape=(int(text("sarImage/numberOfLines")), int(text("sarImage/numberOfSamples"))),
            line_interval=float(text("sarImage/azimuthTimeInterval")),
            sample_interval=float(text("sarImage/rangeTimeInterval")),
            first_sample_time=float(text("sarImage/firstSampleSlantRangeTime")),
            azimuth_spacing=float(text("sarImage/azimuthPixelSpacing")),
            no_data=float(text("sarImage/noDataValue", "-9999")),
            frequency=float(text("instrumentParameters/radarCarrierFrequency", "435e6")),
            version=text("staProcessingParameters/processorVersion", "unknown"),
            corrected=flag("skpPhaseCorrectionFlag"),
            flattened_only=flag("skpPhaseCorrectionFlatteningOnlyFlag"),
            primary=text("staCoregistrationParameters/primaryImage"),
            secondary=text("staCoregistrationParameters/secondaryImage"),
            baseline=float(text("staCoregistrationParameters/normalBaseline", "0")),
            quality=int(text("staQuality/overallProductQualityIndex", "0")),
            start_time=text("acquisitionInformation/startTime", ""),
            range_bandwidth=float(text(f"{focusing}/processingBandwidth", "0")),
            range_window=f"{text(f'{focusing}/windowType', '')} {text(f'{focusing}/windowCoefficient', '')}".strip(),
            direction=direction if direction in ("ascending", "descending") else None,
            footprint=text("sarImage/footprint", ""),
            skp_has_holes=any(float((threshold.text or "").strip() or 0) > 0 for threshold in thresholds),
        )
    except TomometError:
        raise
    except ValueError as error:
        raise FileError(file, f"has a bad number ({error})", "Download it again.") from error
