"""Float TIFF, one page a slice, with the voxel size that ImageJ and plain readers expect."""

from pathlib import Path

from ihqsp.runtime.write.formats import Format
from ihqsp.runtime.write.images import Images

CLASSIC_LIMIT_BYTES = 2**32 - 2**25  # offsets have 32 bits; the rest is room for the tags


def write(path: Path, images: Images) -> None:
    import tifffile

    big = 4 * len(images) * images.size**2 > CLASSIC_LIMIT_BYTES
    # TIFF has no millimetre, and ImageJ reads the same resolution tag, so both get centimetres.
    metadata: dict[str, object] = {"axes": "ZYX" if images.is_stack else "YX", "unit": "cm"}
    if images.heights_mm is not None:  # ImageJ counts the origin in pixels and slices
        metadata |= dict.fromkeys(("xorigin", "yorigin"), (images.size - 1) / 2)
        metadata["zorigin"] = -images.height_mm(0) / images.step_mm
    info = {"Info": images.record_text} if images.record else {}  # ImageJ's Show Info
    tifffile.imwrite(
        path,
        iter(images),
        shape=images.shape,
        dtype="<f4",
        photometric="minisblack",
        bigtiff=big,
        imagej=not big,
        ome=False,
        byteorder="<",
        extratags=tifffile.imagej_metadata_tag(info, "<"),
        resolution=(10 / images.pixel_mm,) * 2,
        resolutionunit="CENTIMETER",
        metadata={**metadata, "spacing": images.slice_spacing_mm / 10, "vunit": images.unit},
    )


FORMAT = Format("tiff", (".tif", ".tiff"), write)
