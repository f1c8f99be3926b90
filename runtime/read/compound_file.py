"""The streams of an OLE compound file, read in place.

olefile finds them, but it would load a whole stream for any part of it, and it trusts the sizes
that a damaged file claims.
"""

import io
import math
from bisect import bisect_right
from itertools import accumulate
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import olefile
from numpy.typing import NDArray

from ihqsp.runtime.read.arrays import Array
from ihqsp.runtime.read.binary import BinaryArray
from ihqsp.runtime.read.scan_file import Damaged

Extents = list[tuple[int, int]]  # where each piece of a stream begins in the file, and its bytes
_MOST_TABLE_BYTES = 64 << 20  # for the directory, and for all short streams together


class _Parser(olefile.OleFileIO):
    def _raise_defect(self, level: int, message: str, *_: Any, **__: Any) -> None:
        """Real files bend small rules, and every stream is checked when it is read."""
        if level >= olefile.DEFECT_FATAL:
            raise Damaged(message)

    def loadfat(self, header: bytes) -> None:
        if self.sectorsize not in (512, 4096) or self.minisectorsize != 64:
            raise Damaged("its header states an impossible sector size")
        if self.num_fat_sectors > self.nb_sect // (self.sectorsize // 4) + 128:
            raise Damaged("it is shorter than its header states")
        super().loadfat(header)
        self.links = np.asarray(self.fat, np.uint32)
        # Sectors mostly follow each other, so a chain is walked from one jump to the next.
        self.jumps = np.flatnonzero(self.links != np.arange(1, len(self.links) + 1, dtype="u4"))

    def loadfat_sect(self, sect: Any) -> None:
        """As in olefile, whose time grows with the square of the file's size."""
        for sector in self.sect2array(sect) if isinstance(sect, bytes) else sect:
            if sector in (olefile.ENDOFCHAIN, olefile.FREESECT):
                break
            self.fat.extend(self.sect2array(self.getsect(sector)))

    def loaddirectory(self, sect: int) -> None:
        self.extents(sect, _MOST_TABLE_BYTES, is_whole=False)
        super().loaddirectory(sect)
        if max(self.root.size, self.num_mini_fat_sectors * self.sectorsize) > _MOST_TABLE_BYTES:
            raise Damaged("its table of short streams is impossibly large")

    def extents(self, sector: int, size: int, is_whole: bool = True) -> Extents:
        """Of a chain with this many bytes; or, if not `is_whole`, with at most this many."""
        extents: Extents = []
        seen = set()
        while size > 0 and sector < len(self.links) and sector not in seen:
            seen.add(sector)
            jump = self.jumps.searchsorted(sector)
            last = int(self.jumps[jump]) if jump < len(self.jumps) else len(self.links) - 1
            length = min(size, (last - sector + 1) * self.sectorsize)
            extents.append(((sector + 1) * self.sectorsize, length))
            sector, size = int(self.links[last]), size - length
        is_complete = size <= 0 if is_whole else sector == olefile.ENDOFCHAIN
        if not is_complete or any(start + length > self._filesize for start, length in extents):
            raise Damaged("one of its streams ends early")
        return extents


class CompoundFile:
    """A stream is named by its path, as in ImageInfo/Angles, in any case."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self.path, self._parser = path, _Parser(file)
        self._entries: dict[str, Any] = {}
        folders = [("", self._parser.root)]
        for prefix, folder in folders:
            if len(folders) > len(self._parser.direntries):
                raise Damaged("its folders run in a circle")
            for entry in folder.kids:
                if entry.entry_type == olefile.STGTY_STREAM:
                    self._entries[prefix + entry.name.lower()] = entry
                else:
                    folders.append((f"{prefix}{entry.name.lower()}/", entry))

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._entries

    def size(self, name: str) -> int:
        return int(self._entries[name.lower()].size)

    def array(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """The beginning of a stream. Only a short one is loaded."""
        entry, needed = self._entries[name.lower()], math.prod(shape) * dtype.itemsize
        if entry.size < self._parser.minisectorcutoff:
            data = self._parser.openstream(name).read(needed)
            if len(data) < needed:
                raise Damaged(f"its stream {name} ends early")
            short: NDArray[Any] = np.frombuffer(data, dtype).reshape(shape)
            return short
        extents = self._parser.extents(entry.isectStart, needed)
        return BinaryArray(
            self.path, shape, dtype, 0, lambda: cast(IO[bytes], _Stream(self.path, extents))
        )


class _Stream(io.FileIO):
    """The pieces of one stream, as if they followed each other. It can only seek and readinto."""

    def __init__(self, path: Path, extents: Extents) -> None:
        super().__init__(path)
        self._extents, self._position = extents, 0
        self._ends = list(accumulate(length for _, length in extents))

    def seek(self, position: int, whence: int = 0, /) -> int:
        self._position = position
        return position

    def readinto(self, buffer: Any, /) -> int:
        target, done = memoryview(buffer), 0
        while done < len(target) and self._position < self._ends[-1]:
            piece = bisect_right(self._ends, self._position)
            (start, length), left = self._extents[piece], self._ends[piece] - self._position
            super().seek(start + length - left)
            if not (count := super().readinto(target[done : done + left])):
                break
            done, self._position = done + count, self._position + count
        return done
