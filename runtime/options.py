"""Every option, once: its keyword, rule, help and default. The flags are made from these.

Imports nothing heavy, so that --help is instant.
"""
# ruff: noqa: RUF009 (`option` returns a field)

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

from ihqsp.engine.errors import InputError
from ihqsp.runtime import rules
from ihqsp.runtime.registry import METHODS, WRITERS, model_path
from ihqsp.runtime.rules import COUNT, SWITCH, Rule, number, one_of

BACKENDS = ("auto", "cpu", "cuda", "tensorrt", "torch")
_FRACTION = number("at least 0 and below 1", lambda value: 0 <= value < 1)
_STRENGTH = number("from 0.01 to 100", lambda strength: 0.01 <= strength <= 100)
HARDENING = number("from 0 to 1000", lambda b: 0 <= b <= 1000, "B")
_STRENGTH_HELP = "above 1 gives a smoother image, below 1 a sharper one"
MOST_LEAN_DEG = 5  # of a detector or an axis; more is by design, as in laminography
_ROLL = rules.auto_or(
    number(
        f"degrees from {-MOST_LEAN_DEG} to {MOST_LEAN_DEG}",
        lambda degrees: abs(degrees) <= MOST_LEAN_DEG,
        "DEGREES",
    )
)
# What --skip takes, in the order in which the corrections run. --no-repair skips the repairs.
_REPAIRS = ("dead-pixels", "blank-views", "outliers", "beam-drift")
CORRECTIONS = (*_REPAIRS, "repeated-view", "gaps", "roll", "truncation", "axis-tilt")
_SKIP = Rule(
    f"one or more of {', '.join(CORRECTIONS)}",
    "NAME,NAME",
    lambda names: "".join((names if isinstance(names, str) else ",".join(names)).split()),
    lambda names: {*names.split(",")} <= {*CORRECTIONS, ""},
)
_ARRAY = rules.path_or("an array", "__array__", "append")
_ANGLES = _ARRAY._replace(
    convert=lambda one: _ARRAY.convert(list(one) if isinstance(one, tuple | range) else one)
)


def option(rule: Rule, help: str, default: Any = None, **extras: Any) -> Any:
    """`flags` replaces the flag that the name gives. `heading` starts a new group in --help."""
    return field(default=default, metadata={"rule": rule, "help": help, **extras})


@dataclass(frozen=True)
class Checked:
    """Options that hold to their rules. None stands for the default."""

    def __post_init__(self) -> None:
        for one in fields(self):
            value = getattr(self, one.name)
            try:
                vars(self)[one.name] = one.default if value is None else one.metadata["rule"](value)
            except ValueError as error:
                raise InputError(f"{one.name} {error}") from None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        names = [one.name for one in fields(cls)]
        if unknown := [name for name in keywords if name not in names]:
            from difflib import get_close_matches

            close = get_close_matches(unknown[0], names, 1)
            advice = f"did you mean {close[0]}?" if close else f"the options are {', '.join(names)}"
            raise InputError(f"there is no option {unknown[0]!r} here; {advice}")
        return cls(**keywords)

    @classmethod
    def part_of(cls, other: object) -> Self:
        """Taken from parsed flags, or from a larger set of options."""
        return cls(**{one.name: getattr(other, one.name, None) for one in fields(cls)})


@dataclass(frozen=True)
class SolverOptions(Checked):
    """Settings of the classical solvers. What is None follows the method and the data.

    `lam` and `gamma` are the paper's λ and γ, for an image whose bulk has the value 1 and a data
    term whose largest eigenvalue is 8.4.
    """

    p: float | None = option(
        number("above 0 and at most 1", lambda p: 0 < p <= 1),
        "the exponent of the sparsity penalty, above 0 and up to 1",
        heading="solver of ihqsp-cg, hqsp-cg and hqs-cg (the defaults follow the data)",
    )
    alpha: float | None = option(_FRACTION, "the inertia of the framelet coefficients")
    beta: float | None = option(
        number("at least 0 and below 0.618", lambda beta: 0 <= beta < (5**0.5 - 1) / 2),
        "the inertia of the image",
    )
    lam: float | None = option(
        number("from 0 to 1e6", lambda lam: 0 <= lam <= 1e6),
        "the weight of the sparsity penalty",
        flags=["--lambda"],
    )
    gamma: float | None = option(
        number("from 1e-6 to 1e6", lambda gamma: 1e-6 <= gamma <= 1e6),
        "the weight that ties the image to its coefficients",
    )
    tolerance: float | None = option(_FRACTION, "stop at this relative change of the image")
    max_iterations: int | None = option(COUNT, "stop after this many at the latest")


@dataclass(frozen=True, kw_only=True)
class MethodOptions(SolverOptions):
    method: str = option(one_of(METHODS), "how to reconstruct", "net", heading="method")
    model: Path | None = option(rules.path("FILE.onnx"), "a model in place of the shipped one")
    strength: Any = option(_STRENGTH, _STRENGTH_HELP, 1.0)
    detail: float | None = option(
        number("from 0 to 10", lambda detail: 0 <= detail <= 10),
        "how much of the faint detail and grain left in the residual is put back; 0 is none "
        "(default: 1)",
    )
    backend: str = option(one_of(BACKENDS), "where to run", "auto")
    threads: int | None = option(COUNT, "CPU threads (default: all cores)")

    def model_for(self, scanner: Any) -> Path | None:
        """The given model, or else the one that ships for the method and this beam."""
        return self.model or model_path(self.method, scanner.is_cone)

    @property
    def solver(self) -> dict[str, Any]:
        """The solver options that were given."""
        return {k: v for k, v in vars(SolverOptions.part_of(self)).items() if v is not None}


@dataclass(frozen=True, kw_only=True, eq=False)
class LoadOptions(MethodOptions):
    """All that a method is loaded with. No user sets the further ones."""

    survey: Any = option(Rule("an array", "ROWS", lambda rows: rows), "of a slab's whole scan")
    plane: Any = option(Rule("a scanner", "PLANE", lambda plane: plane), "of the survey's rows")
    stacks_weights: bool = option(SWITCH, "each row's views are followed by their weights", False)


@dataclass(frozen=True, kw_only=True)
class ScanOptions(Checked):
    key: str | None = option(
        rules.text("NAME"), "the array to read from a file that holds several", heading="reading"
    )
    layout: str | None = option(
        rules.AXES,
        "the order of the axes, such as cells,views or views,slices,cells "
        "(default: slices,views,cells, or what the scanner settles)",
    )
    shape: tuple[int, ...] | None = option(rules.SHAPE, "of raw binary data, such as 90,800")
    dtype: str | None = option(rules.DTYPE, "of raw binary data, such as uint16 or '>f4'")
    header_bytes: int = option(rules.whole(0), "bytes to skip in raw binary data", 0)
    decimal: str | None = option(one_of(["point", "comma"]), "the decimal mark of a text file")
    slices: str | None = option(
        rules.SLICES,
        "slices to keep, from 0: 5, 10:20, ::4 or 1,8,9; for a cone beam, of the volume",
    )
    views: str | None = option(rules.RANGE, "the views to keep, from 0, such as 0:180")
    every: int = option(COUNT, "keep every Nth view", 1)
    crop: str | None = option(
        rules.BOX,
        "the detector's cells and rows to keep, from 0, such as 100:900,50:450; "
        "--slices and --center count what is kept",
    )
    bin: int = option(COUNT, "join N x N detector pixels; --slices and --center count the bins", 1)

    scanner: Any = option(
        rules.path_or("a Scanner, or a dictionary of its fields", "model_dump", "keys"),
        "the geometry, as JSON or TOML, or the word parallel; overrides the data file",
        heading="geometry",
    )
    angles: Any = option(
        _ANGLES, "a list of the views' angles, or the word names for those in the files' names"
    )
    center: float | str | None = option(
        rules.CENTER, "the cell, counted from 0, that the axis of rotation falls on; auto finds it"
    )
    roll: float | str | None = option(
        _ROLL,
        "a cone beam's detector is turned in its plane by this; positive if the axis falls on "
        "higher cells in higher rows; auto, or --center auto, finds it",
    )
    align: bool = option(SWITCH, "find each view's shift from the data, and undo it", False)
    no_resample: bool = option(
        SWITCH,
        "put a cone beam's shifts and stated roll into the geometry, not into its frames",
        False,
    )
    reverse: bool = option(SWITCH, "the scan turned the other way", False)
    image_size: int | None = option(COUNT, "pixels along each side of the image")

    flat: Any = option(
        rules.level_or(_ARRAY, rules.POSITIVE),
        "open-beam frames, or one number for all pixels; the data are then counts",
        heading="preparation",
    )
    dark: Any = option(
        rules.level_or(_ARRAY, rules.NUMBER), "frames taken with the beam off, or one number"
    )
    intensity: bool = option(
        SWITCH, "the data are counts; without flats, air at the edges gives the open beam", False
    )
    line_integrals: bool = option(SWITCH, "the data are line integrals, and not counts", False)
    remove_rings: bool = option(SWITCH, "suppress rings from non-uniform detector cells", False)
    beam_hardening: float | str = option(
        rules.auto_or(HARDENING),
        "each line integral p becomes p + B p^2; auto finds B from the scan, and prints it",
        0.0,
    )
    no_repair: bool = option(
        SWITCH, "keep outliers, stuck cells and a drifting beam; only fill in NaN", False
    )
    skip: str | None = option(_SKIP, f"corrections to turn off: {', '.join(CORRECTIONS)}")

    def corrects(self, name: str) -> bool:
        assert name in CORRECTIONS
        return name not in (*(self.skip or "").split(","), *_REPAIRS * self.no_repair)


@dataclass(frozen=True, kw_only=True)
class FileOptions(Checked):
    output: str | None = option(
        rules.TARGET,
        "a .npy, .png, .tif, .ome.tif, .nii, .nii.gz, .h5, .dcm, .nrrd, .mrc or .zarr, or a "
        "folder to put results in (default: NAME_image.npy beside the input)",
        flags=["-o", "--output"],
        heading="output",
    )
    format: str | None = option(
        one_of(WRITERS.names),
        "where -o has no suffix (default: npy); tiff-folder gives a TIFF file for each slice",
    )
    bits: int | None = option(
        COUNT._replace(expected="16 or 32", metavar="{16,32}", holds=(16, 32).__contains__),
        "of a TIFF: 16 for whole numbers with their scale, or 32 for floats (the default)",
    )
    water: float | None = option(
        number("water's attenuation per mm, about 0.02", lambda mu: 1e-6 <= mu <= 10, "MU"),
        "water's attenuation per mm, about 0.02; writes Hounsfield units",
    )
    window: tuple[float, float] | None = option(
        rules.WINDOW,
        "the grey scale of PNG and DICOM (default: from air to the brightest tissue), "
        "or the range of a 16-bit TIFF (default: all values)",
    )
    slice_spacing: float | None = option(rules.POSITIVE, "in mm, between the slices written")


@dataclass(frozen=True, kw_only=True)
class Options(ScanOptions, MethodOptions, FileOptions):
    """All that `ihqsp.reconstruct` and `ihqsp-infer` take."""

    # Only a whole run has views to choose a strength from.
    strength: Any = option(
        rules.auto_or(_STRENGTH), f"{_STRENGTH_HELP}; auto finds the best for the scan", 1.0
    )
    region: str | None = option(
        rules.REGION,
        "the columns and rows of the image to make, from 0; with --slices, a cone beam solves "
        "only that box finely",
    )
    metal: bool = option(SWITCH, "leave out the rays through metal, and add it to the image", False)

    report: Path | None = option(
        rules.path("FILE.png"),
        "draw the data, residual, FBP, result and uncertainty",
        heading="diagnostics",
    )
    sweep: str | None = option(
        rules.text("NAME=A:B:STEP"),
        "draw one slice for each value of an option or a scanner's field, such as "
        "center=33:37:0.5 or method=fbp,net; -o names the picture",
    )
    uncertainty: Path | bool | None = option(
        Rule("a path, or True", "IMAGE", lambda one: one if isinstance(one, bool) else Path(one)),
        "also write how much each pixel changes between subsets of the views",
    )
    record: Path | None = option(rules.path("FILE.json"), "also save how the image was made")
    profile: Path | None = option(rules.path("FILE.json"), "print time by step, and save a trace")
    resume: bool = option(SWITCH, "finish a job that was stopped", False, heading="large jobs")
    memory: int | None = option(
        rules.BYTES, "the most for a cone beam, such as 8G; past it, slabs (default: what is free)"
    )
    scheduler: str | None = option(rules.text("ADDRESS"), "spread the work over this Dask cluster")

    @property
    def input_files(self) -> list[Path]:
        """Those that the options name."""
        return files_among(self.model, self.scanner, self.angles, self.flat, self.dark)

    @property
    def method_options(self) -> MethodOptions:
        """With the default strength, until an automatic one is found."""
        return MethodOptions.part_of(replace(self, strength=1) if self.strength == "auto" else self)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Also takes `solver`, as `Reconstructor` does, and `lam` by its flag's name."""
        given = {"lam" if k in ("lambda", "lambda_") else k: v for k, v in keywords.items()}
        return super().from_keywords(solver_keywords(given.pop("solver", None)) | given)


def solver_keywords(solver: SolverOptions | None) -> dict[str, Any]:
    if solver and not isinstance(solver, SolverOptions):
        raise InputError(f"solver must be a SolverOptions, got {solver!r:.80}")
    return dict(vars(solver or SolverOptions()))


def files_among(*values: object) -> list[Path]:
    """Leaves out what was not given, or was given in memory."""
    return [Path(value) for value in values if isinstance(value, str | PathLike)]
