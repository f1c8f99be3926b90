"""The geometry of a scan, in ASTRA's conventions."""

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    model_serializer,
    model_validator,
)

from ihqsp.engine import scanner_checks
from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.vectors import CIRCLE_FIELDS, DETECTOR_FIELDS, with_detector

MAX_IMAGE_SIZE = 8192
MAX_VIEWS = 16384
MAX_CELLS = 16384
MAX_ROWS = MAX_SLICES = 16384
_VOLUME_FIELDS = (*scanner_checks.CONE_FIELDS, *scanner_checks.ORBIT_FIELDS)


class Scanner(BaseModel):
    """A scan geometry and the image grid to reconstruct on.

    x runs along columns to the right and y runs up, so row 0 is the top. At angle θ the source
    is at ``source_to_center_mm · (sin θ, −cos θ)`` and cell numbers grow along ``(cos θ, sin θ)``.
    The axis of rotation falls on cell ``(detector_cells − 1)/2 + center_offset_cells``.
    A cone beam adds rows and slices, whose numbers grow together. The orbit's plane meets row
    ``(detector_rows − 1)/2 + center_offset_rows``, and slice
    ``(image_slices − 1)/2 + center_offset_slices``. For other beams those fields are 0.

    ``feed_mm_per_turn`` makes a helix that rises with the angle, centred on the grid, and
    ``heights_mm`` lifts each view by any height. ``tilt_deg`` makes the central ray rise against
    the plane of rotation. ``view_vectors`` give each view as in ASTRA's ``cone_vec``, in mm from
    the grid's centre; the distances, pitches, angles and detector's offsets then read as those of
    the nearest circle. With any of these four, a parallel beam has rows and slices too.

    Fields left out are filled in at construction, so every attribute holds its real value.
    A geometry that cannot be right raises `InputError`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    beam: Literal["fan-flat", "fan-curved", "parallel", "cone-flat"] = "fan-flat"
    source_to_center_mm: float | None = Field(default=None, gt=0)
    source_to_detector_mm: float | None = Field(default=None, gt=0)
    views: int = Field(default=0, gt=0, le=MAX_VIEWS)
    detector_cells: int = Field(gt=0, le=MAX_CELLS)
    cell_mm: float = Field(default=0, gt=0)
    center_offset_cells: float = Field(default=0, ge=-MAX_CELLS, le=MAX_CELLS)
    start_deg: float = 0
    arc_deg: float = 0
    angles_deg: tuple[float, ...] | None = Field(default=None, min_length=1, max_length=MAX_VIEWS)
    image_size: int = Field(default=0, gt=0, le=MAX_IMAGE_SIZE)
    pixel_mm: float = Field(default=0, gt=0)
    detector_rows: int = Field(default=0, gt=0, le=MAX_ROWS)
    row_mm: float = Field(default=0, gt=0)
    center_offset_rows: float = Field(default=0, ge=-MAX_ROWS, le=MAX_ROWS)
    image_slices: int = Field(default=0, gt=0, le=MAX_SLICES)
    slice_mm: float = Field(default=0, gt=0)
    center_offset_slices: float = Field(default=0, ge=-MAX_SLICES, le=MAX_SLICES)
    feed_mm_per_turn: float = 0
    heights_mm: tuple[float, ...] | None = Field(default=None, min_length=1, max_length=MAX_VIEWS)
    tilt_deg: float = Field(default=0, gt=-85, lt=85)
    view_vectors: tuple[tuple[float, ...], ...] | None = Field(
        default=None, min_length=1, max_length=MAX_VIEWS
    )

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**scanner_checks.plain_fields(fields, Scanner.model_fields))
        except ValidationError as error:
            raise InputError(scanner_checks.explain(error)) from None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.view_vectors:
            self.__dict__.update(scanner_checks.fields_of_vectors(self))
        scanner_checks.check_complete(self)
        cell_mm = self.cell_mm or 1.0
        self.__dict__.update(
            views=self.views or len(self.angles_deg or ()),
            cell_mm=cell_mm,
            arc_deg=self.arc_deg or (180.0 if self.beam == "parallel" else 360.0),
            image_size=self.image_size or self.detector_cells,
            pixel_mm=self.pixel_mm or cell_mm / self.magnification,
        )
        if self.is_cone:
            row_mm = self.row_mm or cell_mm
            self.__dict__.update(
                row_mm=row_mm,
                slice_mm=self.slice_mm or row_mm / self.magnification,
            )
        if self.image_size > MAX_IMAGE_SIZE:
            raise InputError(
                f"image_size defaults to the {self.detector_cells} cells, but its limit is "
                f"{MAX_IMAGE_SIZE}; give image_size and pixel_mm"
            )
        scanner_checks.check_angles(self)
        if self.is_cone and not self.image_slices:
            self.__dict__.update(image_slices=self._default_slices())
        scanner_checks.check_lengths(self)
        if self.view_vectors:
            self.__dict__.update(scanner_checks.with_source_outside(self))
        return self

    def _default_slices(self) -> int:
        """One for each row, and as many as the orbit travels. A helix's two ends see too little."""
        if self.is_circular:
            return self.detector_rows
        from ihqsp.engine.geometry.orbit import orbit_of

        travel = int(2 * np.abs(orbit_of.__wrapped__(self).heights_mm).max() / self.slice_mm + 0.5)
        rows = self.detector_rows
        if (slices := max(travel, rows) if self.feed_mm_per_turn else travel + rows) > MAX_SLICES:
            raise InputError(
                f"the orbit passes {slices} slices, but the limit is {MAX_SLICES}; give "
                f"image_slices and slice_mm. {scanner_checks.MIXED_UNITS}"
            )
        return slices

    @model_serializer(mode="wrap")
    def _dump(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        return {name: value for name, value in dump(self).items() if self._has(name)}

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        return iter(self)

    def __iter__(self) -> Any:
        return ((name, value) for name, value in super().__iter__() if self._has(name))

    def _has(self, field: str) -> bool:
        if field in scanner_checks.ORBIT_FIELDS:
            return bool(getattr(self, field))
        if self.view_vectors and field in CIRCLE_FIELDS:
            return False
        return self.is_cone or field not in scanner_checks.CONE_FIELDS

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A scanner that an earlier release pickled lacks the later fields."""
        defaults = {name: field.default for name, field in Scanner.model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})

    @classmethod
    def paper(cls, views: int = 90) -> Self:
        """The scanner of the paper: a flat fan of 800 cells over 360°, and 512² pixels."""
        return cls(
            source_to_center_mm=600,
            source_to_detector_mm=890,
            views=views,
            detector_cells=800,
            cell_mm=1.2,
            image_size=512,
            pixel_mm=0.78125,
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a JSON or TOML file of this class's fields."""
        from ihqsp.engine.scanner_file import read_scanner_fields

        fields = read_scanner_fields(Path(path), cls.model_fields)
        try:
            return cls(**fields)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every field and the format's version: TOML to a .toml path, otherwise JSON."""
        from ihqsp.engine.scanner_file import write_scanner_fields

        unused = {"start_deg", "arc_deg"} if self.angles_deg else set()
        write_scanner_fields(Path(path), self.model_dump(exclude=unused, exclude_none=True))

    @classmethod
    def from_astra(
        cls, proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any] | None = None
    ) -> Self:
        """Convert ASTRA's geometry dictionaries, with lengths in mm.

        On a level circle, an axis beside the central ray is taken as a shifted detector. If that
        would move the outer cells by more than one, 3D vectors are kept, and 2D ones are refused.

        Any 3D geometry is accepted. The 2D vector forms must describe one rigid scanner that turns
        about the origin. ASTRA's 3D volumes have y down, unlike its 2D images, so its volume is
        our ``volume[:, ::-1]``. The projections are the same.
        """
        from ihqsp.engine.geometry.astra import fields_from_astra

        return cls(**fields_from_astra(proj_geom, vol_geom))

    @classmethod
    def from_matrices(cls, matrices: ArrayLike, **fields: Any) -> Self:
        """A cone beam from a 3 x 4 projection matrix for each view, and the other fields.

        A matrix takes (x, y, z, 1), in mm from the grid's centre, to (cell, row, 1) times any
        factor. Cells and rows count from 0. ``cell_mm`` sets the detector's distance, which
        changes no ray.
        """
        from ihqsp.engine.geometry.matrices import fields_from_matrices

        return cls(**fields_from_matrices(matrices, fields))

    def replace(self, **fields: Any) -> Self:
        """A checked copy with some fields changed. A field set to None takes its default again."""
        kept = self.model_dump()
        if self.view_vectors:
            fields = self._with_vectors_moved(fields)
        elif fields.get("view_vectors") is not None:
            replaced = (*CIRCLE_FIELDS, *scanner_checks.ORBIT_FIELDS)
            kept = {name: kept[name] for name in kept if name not in replaced}
        if not scanner_checks.has_rows(kept | fields):
            kept = {name: kept[name] for name in kept if name not in _VOLUME_FIELDS}
        if fields.get("angles_deg") is not None or fields.get("view_vectors") is not None:
            del kept["views"]
        elif (
            self.angles_deg and "angles_deg" not in fields and {"start_deg", "arc_deg"} & {*fields}
        ):
            raise InputError(
                "this scanner lists its angles, so start_deg and arc_deg would have no effect; "
                "replace angles_deg, or set it to None"
            )
        return type(self)(**kept | fields)

    def _with_vectors_moved(self, fields: dict[str, Any]) -> dict[str, Any]:
        """New pitches and offsets act on the vectors."""
        moved = {name: fields[name] for name in DETECTOR_FIELDS if fields.get(name) is not None}
        if not moved or "view_vectors" in fields:
            return fields
        old = {name: getattr(self, name) for name in DETECTOR_FIELDS}
        vectors = with_detector(np.reshape(self.view_vectors or (), (-1, 4, 3)), old, old | moved)
        return {k: v for k, v in fields.items() if k not in moved} | {"view_vectors": vectors}

    @property
    def is_cone(self) -> bool:
        """Whether it has rows and slices: a cone beam, or a parallel beam that leaves its plane."""
        return self.beam == "cone-flat" or not self.is_circular

    @property
    def is_circular(self) -> bool:
        """Whether it has no feed, heights, tilt or vectors."""
        return not (self.feed_mm_per_turn or self.heights_mm or self.tilt_deg or self.view_vectors)

    @property
    def in_plane(self) -> Self:
        """The 2D scanner of the orbit's plane: a cone beam's flat fan, or else this scanner."""
        if not self.is_cone:
            return self
        flat = {name: Scanner.model_fields[name].default for name in _VOLUME_FIELDS}
        return self.model_copy(update=flat | {"beam": self.beam.replace("cone", "fan")})

    @property
    def magnification(self) -> float:
        """How many times larger an object on the axis appears at the detector."""
        if self.beam != "parallel" and self.source_to_detector_mm and self.source_to_center_mm:
            return self.source_to_detector_mm / self.source_to_center_mm
        return 1.0

    @property
    def view_angles_deg(self) -> NDArray[np.float64]:
        """The angle of every view, however the scanner was described."""
        if self.angles_deg is not None:
            return np.array(self.angles_deg, dtype=np.float64)
        return self.start_deg + np.arange(self.views) * self.arc_deg / self.views

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """[views, cells], or [rows, views, cells] for a cone beam."""
        return (self.detector_rows,) * self.is_cone + (self.views, self.detector_cells)

    @property
    def image_shape(self) -> tuple[int, ...]:
        """[size, size], or [slices, size, size] for a cone beam."""
        return (self.image_slices,) * self.is_cone + (self.image_size, self.image_size)
