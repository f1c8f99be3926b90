"""Small scans in the formats of instruments, from exact line integrals on a turntable.

In the room, the beam runs along +y and z is up. Angles are the object's, anticlockwise from above.
"""

import struct

import numpy as np
import tifffile

from tests.runtime.scans import ELLIPSES

VIEWS, ROWS, CELLS = 60, 8, 64
TO_CENTER_MM, TO_DETECTOR_MM, CELL_MM = 40.0, 100.0, 0.5
PIXEL_MM = CELL_MM * TO_CENTER_MM / TO_DETECTOR_MM
RADIUS_MM = 5.0
UNIFORM = np.arange(VIEWS) * 360 / VIEWS
IRREGULAR = UNIFORM + 25 * np.sin(np.radians(UNIFORM))


def transmission(object_deg, axis_x_mm=0.0, cells_x_mm=0.0, leftwards=False):
    """[views, ROWS, CELLS] of a prism. `cells_x_mm` moves the detector, perhaps for each view."""
    along = ((np.arange(3 * CELLS) + 0.5) / 3 - CELLS / 2) * CELL_MM * (-1 if leftwards else 1)
    rays = along + np.reshape(cells_x_mm, (-1, 1)) + 1j * TO_DETECTOR_MM
    back = np.exp(-1j * np.radians(object_deg))[:, None]
    start, direction = (-1j * TO_CENTER_MM - axis_x_mm) * back, rays / abs(rays) * back
    total = 0
    for value, (x, y), (a, b) in ELLIPSES:
        p, d = start / RADIUS_MM - complex(x, y), direction
        p, d = p.real / a + 1j * p.imag / b, d.real / a + 1j * d.imag / b
        miss = (p * d.conj()).imag / abs(d)
        total = total + value * 2 * np.sqrt(np.maximum(1 - miss**2, 0)) / abs(d)
    integrals = total.reshape(len(object_deg), 1, CELLS, 3).mean(3)
    return np.exp(-integrals).repeat(ROWS, 1)


def write_frames(folder, pattern, frames, first):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames, first):
        tifffile.imwrite(folder / pattern.format(number), frame.round().astype("u2"))


def write_settings(path, sections, changes=(), encoding="latin-1"):
    """A change is ("Section/Name", value), and the value None removes the line."""
    sections = {name: dict(values) for name, values in sections.items()}
    for name, value in dict(changes).items():
        section, _, key = name.partition("/")
        sections.setdefault(section, {})[key] = value
    lines = []
    for name, values in sections.items():
        lines += [f"[{name}]", *(f"{k}={v}" for k, v in values.items() if v is not None)]
    path.write_bytes("\r\n".join([*lines, ""]).encode(encoding, "replace"))
    return path


NIKON = {
    "XTekCT": {
        "Name": "part 7",
        "InputSeparator": "_",
        "InputFolderName": "",
        "SrcToObject": TO_CENTER_MM,
        "SrcToDetector": TO_DETECTOR_MM,
        "DetectorPixelsX": CELLS,
        "DetectorPixelsY": ROWS,
        "DetectorPixelSizeX": CELL_MM,
        "DetectorPixelSizeY": 0.4,
        "DetectorOffsetX": 0.5,
        "DetectorOffsetY": 0.8,
        "Units": "mm",
        "Projections": VIEWS,
        "InitialAngle": 20.0,
        "AngularStep": 360 / VIEWS,
        "WhiteLevel": 60000,
        "ObjectOffsetX": 0.6,
        "ObjectTilt": 0.0,
        "ObjectRoll": 0.0,
    }
}


def write_nikon(folder, turned=UNIFORM):
    """The table turns clockwise. Cells, and both offsets, count leftwards. One frame closes."""
    frames = transmission(-20 - np.append(turned, 360), -0.6, -0.5, leftwards=True)
    write_frames(folder, "part 7_{:04}.tif", 60000 * frames, 1)
    return write_settings(folder / "part 7.xtekct", NIKON)


SKYSCAN = {
    "System": {"Scanner": "SkyScan1272", "Camera Pixel Size (um)": 245.0},
    "Acquisition": {
        "Filename Prefix": "bone~00",
        "Number Of Files": f"  {VIEWS}",
        "Number Of Rows": f"  {ROWS}",
        "Number Of Columns": f" {CELLS}",
        "Camera binning": "2x2",
        "Image Rotation": 0.0,
        "Optical Axis (line)": 2,
        "Camera to Source (mm)": TO_DETECTOR_MM,
        "Object to Source (mm)": TO_CENTER_MM,
        "Image Pixel Size (um)": 1000 * PIXEL_MM,
        "Image Format": "TIFF",
        "Reference Intensity": 57000,
        "Rotation Step (deg)": 360 / VIEWS,
        "Flat Field Correction": "ON",
        "Rotation Direction": "CC",
        "Scanning Trajectory": "ROUND",
    },
}


def write_skyscan(folder, turned=UNIFORM):
    write_frames(folder, "bone~00{:08}.tif", 57000 * transmission(turned, leftwards=True), 0)
    return write_settings(folder / "bone~00.log", SKYSCAN)


WAYGATE = {
    "General": {"SystemName": "v|tome|x µCT"},
    "Geometry": {
        "FDD": TO_DETECTOR_MM,
        "FOD": TO_CENTER_MM,
        "Magnification": TO_DETECTOR_MM / TO_CENTER_MM,
        "VoxelSizeX": PIXEL_MM,
        "VoxelSizeY": PIXEL_MM,
        "CalibValue": 2.0,
        "cx": (CELLS - 1) / 2,
        "cy": 3.0,
        "DetectorRot": 0.0,
        "Tilt": 0.0,
    },
    "CT": {"NumberImages": VIEWS, "RotationSector": 360.0},
    "Trajectory": {"Active": 0},
    "CalibValue": {"NumberImages": 18},
    "Image": {"DimX": CELLS, "DimY": ROWS, "FreeRay": 9000},
    "Detector": {"PixelsizeX": CELL_MM / 2, "PixelsizeY": CELL_MM / 2, "Binning": 1},
}


def write_waygate(folder, turned=UNIFORM, beam=None):
    """With `beam`, the open beam of each view, it also writes the .pcp file."""
    angles = np.append(turned, 360)
    white = np.resize(9000 if beam is None else beam, len(angles))
    frames = white[:, None, None] * transmission(angles, -2 * PIXEL_MM, leftwards=True)
    write_frames(folder, "gear_40{:05}.tif", frames, 1)
    if beam is not None:
        lines = ["datos|x 2 acquisition 2.8.2", "ImgNr\tRotPos\tU\tMeanGV\tUse\tTime"]
        for number, (angle, level) in enumerate(zip(angles, white, strict=True), 1):
            lines.append(f"{number}\t{angle:.3f}\t90\t{level:.1f}\t1\t2023-05-30 09:58:20")
        (folder / "gear_40.pcp").write_text("\n".join(lines))
    return write_settings(folder / "gear_40.pca", WAYGATE)


def zeiss_streams(views=VIEWS):
    """Every view is shifted, and the rows get denser, so that a wrong shift of either shows."""
    rng = np.random.default_rng(0)
    angles = np.linspace(-180, 180, views, endpoint=False)
    x_shifts, y_shifts = rng.integers(-3, 4, views), rng.integers(-1, 2, views)
    frames = transmission(angles, cells_x_mm=(x_shifts + 1.5) * CELL_MM)
    frames **= 1 + 0.25 * (np.arange(ROWS) + y_shifts[:, None] - 4)[..., None].clip(-3)
    reference = rng.uniform(6000, 9000, (ROWS, CELLS))
    whole = {
        "ImageInfo/NoOfImages": views,
        "ImageInfo/ImagesTaken": views,
        "ImageInfo/ImageWidth": CELLS,
        "ImageInfo/ImageHeight": ROWS,
        "ImageInfo/DataType": 5,
        "ImageInfo/AcquisitionMode": 0,
        "ImageInfo/XrayGeometry": 1,
        "ReferenceData/DataType": 10,
    }
    real = {
        "ImageInfo/PixelSize": 1000 * PIXEL_MM,
        "ImageInfo/Angles": angles,
        "ImageInfo/StoRADistance": np.full(views, -TO_CENTER_MM),
        "ImageInfo/DtoRADistance": np.full(views, TO_DETECTOR_MM - TO_CENTER_MM),
        "ImageInfo/ExpTimes": np.full(views, 2),
        "Alignment/X-Shifts": x_shifts,
        "Alignment/Y-Shifts": y_shifts,
        "ReconSettings/CenterShift": 1.5,
        "ReferenceData/Image": reference,
        "ReferenceData/ExpTime": 1,
    }
    streams = {name: np.asarray(value, "<i4").tobytes() for name, value in whole.items()}
    streams |= {name: np.asarray(value, "<f4").tobytes() for name, value in real.items()}
    for view, frame in enumerate((2 * reference * frames).round().astype("<u2")):
        streams[f"ImageData{view // 100 + 1}/Image{view + 1}"] = frame.tobytes()
    return streams


def write_compound_file(path, streams, is_fragmented=False):
    """Version 3 of Microsoft's format [MS-CFB], with sectors of 512 bytes."""
    end, free, table = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD
    sectors, links, short, short_links = [], [], [], []

    def chain(data, size=512, store=sectors, next_of=links):
        parts = [data[k : k + size].ljust(size, b"\0") for k in range(0, len(data), size)]
        places = list(range(len(store), len(store) + len(parts)))
        if is_fragmented:
            places = places[3:] + places[:3]
        store += [b""] * len(parts)
        next_of += [end] * len(parts)
        for part, place, following in zip(parts, places, [*places[1:], end], strict=False):
            store[place], next_of[place] = part, following
        return places[0] if places else end

    tree = {}
    for name, data in streams.items():
        folder, _, last = name.rpartition("/")
        (tree.setdefault(folder, {}) if folder else tree)[last] = data
    entries = [None]

    def entry(name, kind, sibling, child, start, size):
        label = (name + "\0").encode("utf-16-le")
        return struct.pack(
            "<64sHBBIII36xIQ", label, len(label), kind, 1, free, sibling, child, start, size
        )

    def add(children):
        sibling = free
        for name, item in children.items():
            if isinstance(item, dict):
                entries.append(entry(name, 1, sibling, add(item), 0, 0))
            else:
                start = chain(item, 64, short, short_links) if len(item) < 4096 else chain(item)
                entries.append(entry(name, 2, sibling, free, start, len(item)))
            sibling = len(entries) - 1
        return sibling

    def packed(numbers):
        return np.array(numbers + [free] * (-len(numbers) % 128), "<u4").tobytes()

    child = add(tree)
    entries[0] = entry("Root Entry", 5, free, child, chain(b"".join(short)), 64 * len(short))
    directory, short_table = chain(b"".join(entries)), chain(packed(short_links))
    count = len(sectors) // 126 + 1
    places = list(range(len(sectors), len(sectors) + count))
    extra = int(count > 109)  # the header lists 109 sectors of the table, and one sector the rest
    header = struct.pack(
        "<8s16x5H10x3I5I",
        *(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", 62, 3, 0xFFFE, 9, 6, count, directory, 0),
        *(
            4096,
            short_table,
            len(packed(short_links)) // 512,
            places[-1] + 1 if extra else end,
            extra,
        ),
    )
    fat = packed(links + [table] * count).ljust(512 * count, b"\xff")
    rest = packed(places[109:])
    path.write_bytes(header + packed(places)[:436] + b"".join(sectors) + fat + rest * extra)
    return path
