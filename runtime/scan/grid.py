"""The grid that a scan's object needs, from a few samples of its rows."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats, operator_name
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.checks.coverage import coverage_warning
from ihqsp.runtime.estimate import truncation
from ihqsp.runtime.estimate.nominal import NominalGeometry
from ihqsp.runtime.messages import Notify, note, warning


class Grid(NamedTuple):
    scanner: Scanner  # with more pixels or cells, if the object is wider
    peak: float  # of the samples
    is_truncated: bool  # by matter outside the image
    fitting_rows: Collection[int] = ()  # the samples that are known to fit it


def choose_grid(
    scanner: Scanner, samples: Mapping[int, Floats], nominal: NominalGeometry, notify: Notify
) -> Grid:
    """The cells and the pixels that these sinograms need, in the orbit's plane."""
    sinograms, is_one_run = list(samples.values()), len(geometry_of(scanner).runs) == 1
    is_circular, scanner = operator_name(scanner, "Fbp") in ("Fbp", "Fdk"), scanner.in_plane
    peak = max(float(sinogram.max()) for sinogram in sinograms)
    radius_mm = max(truncation.object_radius_mm(scanner, one, peak) for one in sinograms)
    if missing_angles := coverage_warning(scanner, radius_mm) if is_one_run else None:
        notify(missing_angles)
    cut = [sinogram for sinogram in sinograms if truncation.is_truncated(scanner, sinogram, peak)]
    is_wide = any(truncation.exceeds_image(scanner, sinogram, peak) for sinogram in sinograms)
    if (cut or is_wide) and not nominal.options.corrects("truncation"):
        text = (
            "the object leaves the image or the detector, which --skip truncation leaves as it is"
        )
        notify(warning("truncation-skipped", f"{text}; expect streaks and a bright border"))
        return Grid(scanner, peak, True)
    # Off a circle, a row is no sinogram of a slice, so it cannot show that the grid will do.
    if any(not is_circular or truncation.needs_wider_image(scanner, one, peak) for one in cut):
        wide = truncation.cover_detector(truncation.widen_detector(scanner, cut))
        text = (
            f"the projections are truncated, so the grid is {wide.image_size} pixels before "
            "cropping. Detail inside the field of view is right, but values may be offset"
        )
        if not (nominal.is_counts or nominal.options.line_integrals):
            text += ". (If these are raw counts, pass --intensity)"
        notify(note("truncated", text))
        return Grid(wide, peak, True)
    wide = truncation.widen_image(scanner, sinograms, peak) if is_wide else scanner
    if is_wide:
        sizes = f"{wide.image_size} pixels and cropped to {scanner.image_size}"
        text = f"the object is wider than the image, so it is reconstructed on {sizes}"
        notify(note("wide-object", text))
    if cut and all(truncation.is_slightly_truncated(scanner, one, peak) for one in cut):
        wide = truncation.widen_detector(wide, cut)
        text = "the object leaves the detector in a few views, so cells with no weight are added"
        notify(note("few-views-truncated", text))
    elif cut and not missing_angles:
        text = "the object reaches corners of the image that some views miss, which spoils FBP"
        notify(note("corners-missed", text))
    # A wider grid must stay clear of the source, so it may still be too small.
    return Grid(wide, peak, False, () if is_wide else set(samples))


def with_grid(scanner: Scanner, in_plane: Scanner) -> Scanner:
    """With the other's numbers of pixels and cells."""
    sizes = {name: getattr(in_plane, name) for name in ("image_size", "detector_cells")}
    return scanner.replace(**sizes)
