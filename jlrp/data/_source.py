"""A file's bytes, out of any compression, and never an unbounded number of them."""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

from jlrp._backend.memory import format_bytes, host_memory
from jlrp._core import files

_MARKS = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ\0": "xz", b"PK\x03\x04": "zip"}
_OPENERS: dict[str | None, Any] = {
    None: open,
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}
_PACKED = (".gz", ".bz2", ".xz", ".zip")
_MOST_RATIO = 250  # real tables of mostly zeros come to about 100


def members(path: Path) -> list[str]:
    """The files in a zip archive, less those that an operating system adds."""
    with zipfile.ZipFile(path) as archive:
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
    return [
        name for name in names if not Path(name).name.startswith(".") and "__MACOSX" not in name
    ]


class Stamp(NamedTuple):
    """What changes when a file is written to, or replaced."""

    inode: int
    size: int
    modified: int

    @classmethod
    def of(cls, path: Path) -> Self:
        status = path.stat()
        return cls(status.st_ino, status.st_size, status.st_mtime_ns)


class _Bounded(io.RawIOBase):
    def __init__(self, file: IO[bytes], source: "Source") -> None:
        self.file = file
        self.source = source
        self.count = 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.count

    def readinto(self, buffer: Any) -> int:
        content = self.file.read(min(len(buffer), 2**24))
        buffer[: len(content)] = content
        self.count += len(content)
        self.source.check_expansion(self.count)
        return len(content)


@dataclasses.dataclass(frozen=True)
class Source:
    path: Path
    stamp: Stamp  # from before anything was read
    packing: str | None = None
    member: str | None = None  # of a zip archive

    @classmethod
    def of(cls, path: Path) -> Self:
        """A zip archive counts as compression only if it holds one file, and that is no array."""
        stamp = Stamp.of(path)
        with open(path, "rb") as file:
            head = file.read(10)
        packing = next((kind for mark, kind in _MARKS.items() if head.startswith(mark)), None)
        if packing == "bzip2" and head[4:] != b"1AY&SY":  # text may begin with BZh
            packing = None
        if packing != "zip":
            return cls(path, stamp, packing)
        with cls(path, stamp).reading():
            inside = members(path)
        lone = len(inside) == 1 and not inside[0].endswith(".npy")
        return cls(path, stamp, "zip", inside[0]) if lone else cls(path, stamp)

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def size(self) -> int:
        return self.stamp.size

    def check_unchanged(self) -> None:
        """A file is read in several passes, and what one found must hold for the next."""
        if Stamp.of(self.path) != self.stamp:
            raise ValueError(f"{self.name} has changed since it was opened; read it again")

    @property
    def suffix(self) -> str:
        lowered = Path((self.member or self.name).lower())
        return lowered.with_suffix("").suffix if lowered.suffix in _PACKED else lowered.suffix

    def check_expansion(self, count: float, ratio: int = _MOST_RATIO) -> None:
        if count > max(ratio * self.size, min(host_memory() // 32, 2**29), 2**25):
            raise ValueError(
                f"{self.name} expands from {format_bytes(self.size)} to over "
                f"{format_bytes(count)}; if that is real data, store it unpacked"
            )

    @contextlib.contextmanager
    def reading(self, *errors: type[Exception]) -> Iterator[None]:
        """Turn a library's complaints about the bytes into one that names the file."""
        complaints: tuple[type[Exception], ...] = (*files.DAMAGE, OSError, *errors)
        try:
            yield
        except complaints as error:
            if isinstance(error, MemoryError | PermissionError):
                raise
            cause = "".join(c for c in str(error).partition("\n")[0][:200] if c.isprintable())
            raise ValueError(f"{self.name} is cut short or damaged: {cause}") from None

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self.reading(), contextlib.ExitStack() as stack:
            if self.member:
                archive = stack.enter_context(zipfile.ZipFile(self.path))
                self.check_expansion(archive.getinfo(self.member).file_size)
                file = stack.enter_context(archive.open(self.member))
            else:
                file = stack.enter_context(_OPENERS[self.packing](self.path, "rb"))
            yield io.BufferedReader(_Bounded(file, self), 2**16) if self.packing else file

    @functools.cached_property
    def head(self) -> bytes:
        with self.open() as file:
            return file.read(4096)

    def check_packing(self) -> None:
        """Unpack a suspiciously small file to its end, before any time goes into parsing it."""
        with self.open() as file:
            if self.packing and self.size < 2**23 and len(file.read(2**23)) == 2**23:
                while file.read(2**24):
                    pass

    def require_plain(self, kind: str) -> None:
        if self.packing:
            raise ValueError(f"{self.name} is {kind} inside {self.packing}; unpack it first")
