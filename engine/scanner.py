"""The geometry of a scan, in ASTRA's conventions."""

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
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

MAX_IMAGE_SIZE = 8192
MAX_VIEWS = 16384
MAX_CELLS = 16384
MAX_ROWS = MAX_SLICES = 16384


class Scanner(BaseModel):
    """A scan geometry and the image grid to reconstruct on.

    x runs along columns to the right and y runs up, so row 0 is the top. At angle θ the source
    is at ``source_to_center_mm · (sin θ, −cos θ)`` and cell numbers grow along ``(cos θ, sin θ)``.
    The axis of rotation falls on cell ``(detector_cells − 1)/2 + center_offset_cells``.
    A cone beam adds rows and slices, whose numbers grow together. The orbit's plane meets row
    ``(detector_rows − 1)/2 + center_offset_rows``, and slice
    ``(image_slices − 1)/2 + center_offset_slices``. For other beams those fields are 0.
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

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**scanner_checks.plain_fields(fields, Scanner.model_fields))
        except ValidationError as error:
            raise InputError(scanner_checks.explain(error)) from None

    @model_validator(mode="after")
    def _complete(self) -> Self:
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
                image_slices=self.image_slices or self.detector_rows,
                slice_mm=self.slice_mm or row_mm / self.magnification,
            )
        if self.image_size > MAX_IMAGE_SIZE:
            raise InputError(
                f"image_size defaults to the {self.detector_cells} cells, but its limit is "
                f"{MAX_IMAGE_SIZE}; give image_size and pixel_mm"
            )
        scanner_checks.check_angles(self)
        scanner_checks.check_lengths(self)
        return self

    @model_serializer(mode="wrap")
    def _dump(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        return {name: value for name, value in dump(self).items() if self._has(name)}

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        return iter(self)

    def __iter__(self) -> Any:
        return ((name, value) for name, value in super().__iter__() if self._has(name))

    def _has(self, field: str) -> bool:
        return self.is_cone or field not in scanner_checks.CONE_FIELDS

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A scanner that release 0.1.0 pickled has no cone fields."""
        fields = dict.fromkeys(scanner_checks.CONE_FIELDS, 0) | state["__dict__"]
        super().__setstate__(state | {"__dict__": fields})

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
        """Convert ASTRA's 2D or cone-beam geometry dictionaries, with lengths in mm.

        The vector forms are accepted where they describe one rigid scanner that turns about the
        origin, as after ``astra.geom_postalignment``. ASTRA's 3D volumes have y down, unlike its
        2D images, so its volume is our ``volume[:, ::-1]``. The projections are the same.
        """
        from ihqsp.engine.geometry.astra import fields_from_astra

        return cls(**fields_from_astra(proj_geom, vol_geom))

    def replace(self, **fields: Any) -> Self:
        """A checked copy with some fields changed. A field set to None takes its default again."""
        kept = self.model_dump()
        if fields.get("beam", self.beam) != "cone-flat":
            kept = {name: kept[name] for name in kept if name not in scanner_checks.CONE_FIELDS}
        if fields.get("angles_deg") is not None:
            del kept["views"]
        elif (
            self.angles_deg and "angles_deg" not in fields and {"start_deg", "arc_deg"} & {*fields}
        ):
            raise InputError(
                "this scanner lists its angles, so start_deg and arc_deg would have no effect; "
                "replace angles_deg, or set it to None"
            )
        return type(self)(**kept | fields)

    @property
    def is_cone(self) -> bool:
        return self.beam == "cone-flat"

    @property
    def in_plane(self) -> Self:
        """The 2D scanner of the orbit's plane: a cone beam's flat fan, or else this scanner."""
        return self.replace(beam="fan-flat") if self.is_cone else self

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
