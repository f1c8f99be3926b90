"""The parts of the dense scans that are kept in memory, and those of them that are held back."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihqsp.engine.errors import InputError
from ihqsp.engine.geometry.orbit import orbit_of
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.filters import Mask
from ihqsp.runtime.estimate.rays import is_empty
from ihqsp.runtime.jobs.blocks import THINNEST_SLICES, Block, chunk, thinnest_blocks
from ihqsp.runtime.jobs.rows import RowReader
from ihqsp.runtime.options import MOST_LEAN_DEG
from ihqsp.runtime.scan import Scan

LEAST_SPARSE_VIEWS, _LEAST_EVERY = 8, 2
MOST_PIXELS, MOST_VOXELS = 640**2, 2**20  # of one step of learning. Larger pieces give tiles
_SLAB_SLICES = 8
_LEAST_PIECES, _MOST_PIECES, _MOST_VALUES = 3, 24, 2**28
_ENOUGH_SIGNAL = 0.1  # of the strongest piece's energy
_NOISE_VIEWS = 256
_LACKS_ANGLES = "limited-angle", "offset-detector-incomplete"
_HELD_PIECES, _HELD_VIEWS = 5, 4  # one in so many


class Piece(NamedTuple):
    """A slice, or a slab of a cone beam."""

    name: str
    scanner: Scanner
    sparse_views: int  # of one turn, in later scans
    values: Floats  # [rows, views, cells]. Where tiles are cut, only the noise of some views
    is_measured: Mask | None
    own: slice  # the slices that all their rays were read for
    inputs: NDArray[np.intp]  # the views that a model may be given
    targets: NDArray[np.intp]  # and those that it may have to predict
    is_complete: bool  # whether its views determine all of it
    image: Floats | None = None  # [slices, size, size], to cut tiles from


class Source(NamedTuple):
    pieces: list[Piece]
    record: dict[str, Any]


def read_source(scan: Scan, path: Path, every: int, sparse_views: int | None, scans: int) -> Source:
    """Pieces with an object in them, spread over the scan."""
    scanner, geometry = scan.scanner, geometry_of(scan.scanner)
    sparse_views = sparse_views or -(-scanner.views // every)
    in_turn = round(sparse_views * geometry.run_views / scanner.views)
    if in_turn < LEAST_SPARSE_VIEWS or scanner.views < _LEAST_EVERY * sparse_views - 1:
        raise InputError(
            f"{path} has {scanner.views} views, and later scans would have {sparse_views}. They "
            f"need at least {LEAST_SPARSE_VIEWS} in a turn, and the dense scan twice as many"
        )
    blocks, reader, pieces, energies = _blocks(scan, path, scans), RowReader(scan, {}), [], []
    for done, (block, is_tiled) in enumerate(blocks):
        with scan.clock.following(
            f"read {path.name}", done / len(blocks), (done + 1) / len(blocks)
        ):
            values = reader.read(block.rows, block.views)
        scan.release_memory()
        if np.isfinite(values).all() and not all(map(is_empty, values)):
            energies.append(np.square(values, dtype=np.float64).mean())
            pieces.append(_piece(scan, path, block, values, in_turn, is_tiled))
    scan.report_repairs()
    if not pieces:
        raise InputError(f"{path} has no slice with an object in it; check --slices and --key")
    least, digest = _ENOUGH_SIGNAL * max(energies), hashlib.sha256()
    pieces = [one for one, energy in zip(pieces, energies, strict=True) if energy > least]
    for piece in pieces:
        digest.update(piece.values.tobytes() + piece.scanner.model_dump_json().encode())
    record: dict[str, Any] = {"name": path.absolute().name, "checksum": digest.hexdigest()}
    record |= {"beam": scanner.beam, "views": scanner.views, "sparse_views": sparse_views}
    return Source(pieces, record | {"beam_hardening": scan.beam_hardening})


def hold_back(
    sources: Sequence[Source], notify: Callable[[str], None]
) -> tuple[list[Piece], list[Piece], str]:
    """The pieces to learn from, those to judge by, and the latter in words."""
    pieces = [piece for source in sources for piece in source.pieces]
    if len(sources) > 1:
        last = sources[-max(len(sources) // _HELD_PIECES, 1) :]
        held = [piece for source in last for piece in source.pieces]
        taught, words = pieces[: -len(held)], ", ".join(one.record["name"] for one in last)
    elif len(pieces) > 1:  # side by side, since neighbours look alike
        start = len(pieces) // 3
        held = pieces[start : start + max(len(pieces) // _HELD_PIECES, 1)]
        taught, words = (
            pieces[:start] + pieces[start + len(held) :],
            "; ".join(p.name for p in held),
        )
    else:
        views = pieces[0].inputs
        is_held = views % _HELD_VIEWS == _HELD_VIEWS - 1
        seen = pieces[0]._replace(inputs=views[~is_held], targets=views[~is_held])
        text = (
            "there is only one slice or slab, so a quarter of its views are held back. The scores "
            "are then of the object that was learned, and too good for others: give a second scan"
        )
        notify(f"warning: {text}")
        return [seen], [seen._replace(targets=views[is_held])], f"{is_held.sum()} views"
    notify(f"held back: {words}")
    return taught, [*map(_with_fixed_targets, held)], words


def _with_fixed_targets(piece: Piece) -> Piece:
    """So that their noise is the same for any number of inputs."""
    is_input = piece.inputs % max(len(piece.inputs) // (8 * piece.sparse_views), 2) == 0
    return piece._replace(inputs=piece.inputs[is_input], targets=piece.inputs[~is_input])


def _blocks(scan: Scan, path: Path, scans: int) -> list[tuple[Block, bool]]:
    """Each with whether it is too large to be solved whole."""
    scanner, numbers = scan.scanner, scan.slice_numbers
    if not geometry_of(scanner).couples_slices:
        found = [(chunk(row), scanner.image_size**2 > MOST_PIXELS) for row in range(len(scan))]
    elif min(len(numbers), scanner.detector_rows) < THINNEST_SLICES or set(np.diff(numbers)) != {1}:
        raise InputError(
            f"{path} needs at least {THINNEST_SLICES} rows, and as many slices side by side; "
            "check --slices, --crop and --bin"
        )
    else:
        starts = range(0, max(len(numbers) - _SLAB_SLICES, 0) + 1, _SLAB_SLICES)
        found = [_slab(scan, numbers[start : start + _SLAB_SLICES]) for start in starts]
        if not (found := [one for one in found if one[0].rows]):
            raise InputError(f"no ray meets the slices of {path}; check --slices")
    size = found[len(found) // 2][0].size_in(scanner)
    values = max(size.rows * size.row_rays, 1) * scans
    count = min(int(np.clip(_MOST_VALUES // values, _LEAST_PIECES, _MOST_PIECES)), len(found))
    return [found[int((index + 0.5) * len(found) / count)] for index in range(count)]


def _slab(scan: Scan, numbers: Sequence[int]) -> tuple[Block, bool]:
    def joined(is_direct: bool) -> Block:
        blocks = thinnest_blocks(scan.scanner, scan.output_scanner, numbers, is_direct)
        return blocks[0].joined(blocks[-1]) if len(blocks) > 1 else blocks[0]

    solved = joined(False)
    is_small = len(solved.slices) * scan.scanner.image_size**2 <= MOST_VOXELS
    return (solved, False) if is_small and scan.scanner.is_circular else (joined(True), True)


def _piece(
    scan: Scan, path: Path, block: Block, values: Floats, sparse_views: int, is_tiled: bool
) -> Piece:
    scanner, first, last = block.part_of(scan.scanner), block.numbers[0], block.numbers[-1]
    own = slice(max(first - block.slices.start, 0), last + 1 - block.slices.start)
    place = f"slices {first} to {last}" if last > first else f"slice {scan.slice_numbers[first]}"
    views, is_measured = np.arange(scanner.views), scan.measured(block.rows, block.views)
    lacks_angles = any(message.code in _LACKS_ANGLES for message in scan.messages) or (
        scanner.is_cone and abs(orbit_of(scanner).tilt_deg) > MOST_LEAN_DEG
    )
    is_complete = is_measured is None and not lacks_angles
    piece = Piece(
        f"{place} of {path.name}",
        scanner,
        sparse_views,
        values,
        is_measured,
        own,
        views,
        views,
        is_complete,
    )
    if not is_tiled:
        return piece
    if lacks_angles:
        raise InputError(
            f"{path} lacks some directions, so tiles of its image would teach their streaks. It "
            f"must be a level circle of at most {MOST_PIXELS**0.5:.0f} pixels a side, or for a "
            "cone beam about 200: use --bin"
        )
    # From one dense view to the next, little but the noise bends.
    at = views[1 : -1 : -(-len(views) // _NOISE_VIEWS)]
    rows = values[max(len(values) // 2 - _SLAB_SLICES, 0) :][: 2 * _SLAB_SLICES]
    rows = rows[..., scan.added_cells : scanner.detector_cells - scan.added_cells]
    noise = (rows[:, at - 1] - 2 * rows[:, at] + rows[:, at + 1]) / np.float32(np.sqrt(6))
    image = scan.crop(Projector(scanner).fbp(values))
    return piece._replace(values=noise.astype(np.float32), is_measured=None, image=image)
