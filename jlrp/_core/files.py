"""Writing files whole and harmless, and reading NumPy archives without trusting them."""

import contextlib
import lzma
import math
import os
import re
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from jlrp._backend.memory import format_bytes, require_memory

PathLike = str | os.PathLike[str]
PARTIAL = ".partial"
# What zipfile, zlib and NumPy raise when bytes are missing or altered.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    NotImplementedError,
    RuntimeError,
    SyntaxError,
)


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` only once it is complete and on disk."""
    path = Path(path)
    partial = path.with_name(f".{path.name[:64]}.{secrets.token_hex(4)}{PARTIAL}")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(partial)):
            raise
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def check_claim(name: str, shape: tuple[int, ...], dtype: np.dtype, held: float) -> int:
    """The bytes that a header claims, if the file can hold them."""
    claimed = math.prod(shape) * np.dtype(dtype).itemsize
    if not 0 <= claimed <= held:
        raise ValueError(
            f"{name} is cut short or damaged: its header claims shape {shape}, which needs "
            f"{format_bytes(claimed)}, but it holds at most {format_bytes(held)}"
        )
    return claimed


def npy_header(name: str, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the dtype."""
    readers = {1: np.lib.format.read_array_header_1_0}
    try:
        major, _ = np.lib.format.read_magic(file)
        shape, fortran, dtype = readers.get(major, np.lib.format.read_array_header_2_0)(file)
    except Exception as error:  # NumPy evaluates the header as a literal: anything can go wrong
        cause = str(error).partition(";")[0].partition(": ")[0]  # the rest quotes raw bytes
        raise ValueError(f"{name} is not a readable .npy array: {cause}") from None
    if min(shape, default=0) < 0:
        raise ValueError(f"{name} is damaged: its header claims shape {shape}")
    return shape, fortran, dtype


def check_unpickled(name: str, dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects, which are never loaded; save numbers")


def npy_bytes(name: str, file: IO[bytes], size: int) -> int:
    """The size of the array in a .npy stream of `size` bytes, from its checked header."""
    shape, _, dtype = npy_header(name, file)
    check_unpickled(name, dtype)
    return check_claim(name, shape, dtype, size - file.tell())


def read_archive(source: PathLike | IO[bytes], name: str) -> dict[str, np.ndarray]:
    """Every array of a .npz archive, checked against its size and its checksum."""
    with contextlib.ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            source = stack.enter_context(open(source, "rb"))
        try:
            archive = stack.enter_context(zipfile.ZipFile(source))
            total = 0
            for member in archive.infolist():
                with archive.open(member) as file:
                    total += npy_bytes(f"{member.filename} in {name}", file, member.file_size)
            require_memory(total, f"reading {name}")
            arrays = {}
            for member in archive.infolist():
                with archive.open(member) as file:
                    arrays[member.filename.removesuffix(".npy")] = np.lib.format.read_array(file)
                    file.read()  # the checksum is verified at the end of a member
            return arrays
        except (*DAMAGE, OSError, UnicodeError) as error:
            raise ValueError(f"{name} is damaged, or is no .npz archive: {error}") from None


_RISKY = re.compile(r"'*[=+\-@\t\r]")
_HARMLESS = re.compile(r"'*[+-]((\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?)?")  # a number, or a lone sign


def escaped(text: str) -> str:
    """With an apostrophe in front, if it needs one."""
    return f"'{text}" if _RISKY.match(text) and not _HARMLESS.fullmatch(text) else text


def unescaped(text: str) -> str:
    return text[1:] if escaped(text[1:]) == text != "" else text
