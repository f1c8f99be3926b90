"""TIFF, one page a slice, with a voxel size that ImageJ and Bio-Formats read alike."""

import uuid
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ihqsp.engine.native import VERSION
from ihqsp.runtime.draw.grey import to_grey
from ihqsp.runtime.write.formats import Format
from ihqsp.runtime.write.images import Images

CLASSIC_LIMIT_BYTES = 2**32 - 2**25  # offsets have 32 bits; the rest is room for the tags
_PAGE_BYTES = 256  # of tags
_LEVELS = 2**16 - 1


def write(path: Path, images: Images) -> None:
    images, pages = with_scale(images)
    write_pages(path, images, pages, range(len(images)))


def with_scale(images: Images) -> tuple[Images, Iterable[NDArray[Any]]]:
    """The values to store. For 16 bits, the window and the record say what they stand for."""
    if images.bits != 16:
        return images, images
    least, most = images.window or images.value_range()
    window = least, most if most > least else least + 1
    record = images.record and images.record | {"scale": _scale(window)}
    pages = (to_grey(image, window, "<u2") for image in images)
    return replace(images, window=window, record=record), pages


def write_pages(path: Path, images: Images, pages: Iterable[NDArray[Any]], indices: range) -> None:
    """These slices. ImageJ's own format holds at most 4 GB, so a larger file is an OME-TIFF."""
    import tifffile

    item_bytes = (images.bits or 32) // 8
    is_big = (
        len(indices) * (item_bytes * images.rows * images.columns + _PAGE_BYTES)
        > CLASSIC_LIMIT_BYTES
    )
    is_ome = is_big or path.stem.lower().endswith(".ome")
    is_stack = images.is_stack and len(indices) == len(images)
    metadata = (_ome if is_ome else _imagej)(images, indices)
    info = {"Info": images.record_text} if images.record else {}  # ImageJ's Show Info
    tifffile.imwrite(
        path,
        iter(pages),
        shape=(len(indices),) * is_stack + images.shape[-2:],
        dtype="<u2" if images.bits == 16 else "<f4",
        photometric="minisblack",
        bigtiff=is_big,
        imagej=not is_ome,
        ome=is_ome,
        byteorder="<",
        software=f"ihqsp {VERSION}",
        extratags=tifffile.imagej_metadata_tag(info, "<"),
        resolution=(10 / images.pixel_mm,) * 2,
        resolutionunit="CENTIMETER",  # TIFF has no smaller unit
        metadata={"axes": "ZYX" if is_stack else "YX", **metadata},
    )


def _scale(window: tuple[float, float]) -> dict[str, float]:
    return {"slope": (window[1] - window[0]) / _LEVELS, "intercept": window[0]}


def _imagej(images: Images, indices: range) -> dict[str, object]:
    """Bio-Formats takes `spacing` as µm, whatever the unit. ImageJ converts the tags' cm to um."""
    metadata: dict[str, object] = {"unit": "um", "spacing": 1000 * images.slice_spacing_mm}
    if images.heights_mm is not None:  # ImageJ counts the origin in pixels and slices
        metadata |= zip(("xorigin", "yorigin"), images.axis, strict=True)
        metadata["zorigin"] = -images.height_mm(indices[0]) / images.step_mm
    if images.bits == 16 and images.window:  # its calibration by a straight line
        scale = _scale(images.window)
        metadata |= {"cf": 0, "c0": scale["intercept"], "c1": scale["slope"]}
    return metadata | {"vunit": images.unit}


def _ome(images: Images, indices: range) -> dict[str, object]:
    """Lengths are in µm, which is OME's default."""
    values = "value = stored"
    if images.bits == 16 and images.window:
        values = "value = {slope!r} * stored + {intercept!r}".format(**_scale(images.window))
    planes: dict[str, object] = {"PositionZ": [1000 * images.height_mm(k) for k in indices]}
    for axis, place_mm in zip("XY", images.corner_mm(), strict=False):
        planes[f"Position{axis}"] = [1000 * place_mm] * len(indices)
    planes |= {f"Position{axis}Unit": ["µm"] * len(indices) for axis in "XYZ"}
    return {
        # A random one would give other bytes at each run.
        "UUID": str(uuid.uuid5(uuid.NAMESPACE_OID, f"{images.record_text} {indices}")),
        "Description": f"{values}, in {images.unit}",
        "PhysicalSizeX": 1000 * images.pixel_mm,
        "PhysicalSizeY": 1000 * images.pixel_mm,
        "PhysicalSizeZ": 1000 * images.slice_spacing_mm,
        "Plane": planes,
    }


FORMAT = Format("tiff", (".tif", ".tiff"), write, has_bits=True)
