"""Text in and out: the one place that decodes a user's file, and writing that never leaves half a file."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from evengrid_grid.errors import GridError

MAX_BYTES = 200 * 2**20

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    try:
        with path.open("rb") as file:
            # Asking for the whole limit at once would reserve that much memory.
            raw = file.read(min(os.fstat(file.fileno()).st_size or MAX_BYTES, max_bytes) + 1)
    except OSError as error:
        raise GridError(f"cannot read it: {error.strerror}", file=str(path)) from None
    if len(raw) > max_bytes:
        raise GridError(f"larger than the limit of {max_bytes // 2**20} MiB", file=str(path))
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        cause = (
            f"byte 0x{raw[error.start]:02x} is not {encoding.removesuffix('-sig')}; save the file as UTF-8"
        )
        raise GridError(cause, file=str(path), line=line) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch file that takes the place of `path` only if the block succeeds."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise GridError(f"cannot write it: {error.strerror}", file=str(path)) from None
    finally:
        if scratch.is_file():
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
