"""HDF5: the dataset `image`, with its voxel size and unit as attributes."""

import io
from pathlib import Path

from ihqsp.runtime.write.formats import Format
from ihqsp.runtime.write.images import Images

FORMAT_VERSION = 1


def write(path: Path, images: Images) -> None:
    # The HDF5 library can crash the process once a write has failed, as on a full disk. So it
    # only lays the file out, in memory, and the pixels go to the place that it kept for them.
    layout, pixels_offset = _layout(images)
    with path.open("wb") as file:
        file.write(layout)
        file.seek(pixels_offset)
        for image in images:
            file.write(image.data)


def _layout(images: Images) -> tuple[bytes, int]:
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(format="ihqsp-image", format_version=FORMAT_VERSION)
        if images.record:
            file.attrs["record"] = images.record_text
        dataset = file.create_dataset("image", images.shape, "<f4")
        voxel_mm = (images.slice_spacing_mm, images.pixel_mm, images.pixel_mm)
        dataset.attrs.update(
            units=images.unit,
            pixel_mm=images.pixel_mm,
            slice_spacing_mm=images.slice_spacing_mm,
            element_size_um=[1000 * length for length in voxel_mm],  # Fiji's name for it
        )
        dataset.attrs["axis_pixel"] = images.axis
        if images.heights_mm is not None:
            dataset.attrs.update(first_slice_mm=images.height_mm(0), slice_step_mm=images.step_mm)
        dataset[(0,) * dataset.ndim] = 0  # reserves one contiguous block, after all the rest
        pixels_offset = dataset.id.get_offset()
    return buffer.getvalue(), pixels_offset


FORMAT = Format("hdf5", (".h5", ".hdf5"), write)
