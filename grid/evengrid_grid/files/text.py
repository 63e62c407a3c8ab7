"""Text in and out: the one place that decodes a user's file, and writing that never leaves half a file."""

import filecmp
import json
import math
import os
import re
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from evengrid_grid.errors import GridError
from evengrid_grid.systems import on_windows

MAX_BYTES = 200 * 2**20
_PAUSES_WHILE_OPEN_S = (0.01, 0.03, 0.1, 0.3, 0.6)

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_LATIN = re.compile(r"[\x01-\xff]{2}")
"""Almost any even number of bytes is valid UTF-16, but only real UTF-16 has Latin characters then."""
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|\xc3[\x80-\xbf]")
"""Another script, or damaged UTF-8, to be refused. Western text has its accents one or two at a time."""
# Zip (.xlsx, .ods), .xls, gzip, .mat and SQLite.
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"MATLAB 5.0", b"MATLAB 7.3", b"SQLite format")


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Read a file that a program has written, which like JSON is UTF-8, UTF-16 or UTF-32."""
    raw = read_bytes(path, max_bytes)
    return _decoded(raw, json.detect_encoding(raw), path=path, remedy="save the file as UTF-8")


def read_typed_text(path: Path, encoding: str | None, notes: list[str], *, errors: str = "strict") -> str:
    """Read a file from an editor or a spreadsheet, and add a note if Windows-1252 had to be assumed.

    `errors` is that of `bytes.decode`.
    """
    raw = read_bytes(path, MAX_BYTES)
    if raw.startswith(_BINARY):
        raise GridError("not a text file; save it as .xlsx, CSV, JSON or a MATPOWER case", file=str(path))
    remedy = "save the file as UTF-8, or name its code page, as in --encoding cp1251"
    codec = _codec_of(raw, encoding)
    text = _decoded(raw, codec, path=path, remedy=remedy, errors=errors)
    if codec == "cp1252" and not encoding:
        at = next(i for i, char in enumerate(text) if not char.isascii())
        sample = text[max(at - 8, 0) : at + 8].strip()
        notes.append(f"{path} is not UTF-8, so it is read as Windows-1252; if {sample!r} is wrong, {remedy}")
    return text


def _codec_of(raw: bytes, stated: str | None) -> str:
    """The codec of a file. One that is `stated` holds for a whole folder, so it yields to clear Unicode."""
    from charset_normalizer import from_bytes  # 2 MB that an agent does not need

    # The library ranks readings as prose, which tables and ids are not: it would drop some as too messy, and
    # it prefers Windows-1252 for the UTF-8 of "CO₂". So it is asked only which readings are valid.
    matches = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    valid = {name: each.bom for each in matches for name in each.could_be_from_charset}
    for name, has_mark in valid.items():
        if has_mark or (name.startswith("utf_16") and _LATIN.search(raw[:200].decode(name, "ignore"))):
            return name
    is_western = "cp1252" in valid and "utf_8" not in valid
    return stated or ("cp1252" if is_western and not _NOT_WESTERN.search(raw) else "utf-8")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # Asking for the whole limit at once would reserve that much memory.
            raw = b"" if size > max_bytes else file.read((size or max_bytes) + 1)
    except OSError as error:
        raise GridError(f"cannot read it: {error.strerror}", file=str(path)) from None
    if max(size, len(raw)) > max_bytes:
        raise GridError(f"larger than the limit of {max_bytes // 2**20} MiB", file=str(path))
    return raw


def _decoded(raw: bytes, encoding: str, *, path: Path, remedy: str, errors: str = "strict") -> str:
    try:
        return raw.decode(encoding, errors).lstrip("\ufeff").removesuffix("\x1a")
    except UnicodeDecodeError as error:
        cause = f"byte 0x{error.object[error.start]:02x} is not {encoding}; {remedy}"
        raise GridError(cause, file=str(path), line=error.object.count(b"\n", 0, error.start) + 1) from None
    except (LookupError, ValueError):
        raise GridError(f"{encoding!r} is not an encoding; try cp1252 or utf-8", file=str(path)) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch file that takes the place of `path` only if the block succeeds."""
    if not path.name or path.is_dir():
        raise GridError("cannot write it: it is a folder", file=str(path))
    if path.exists() and not path.is_file():  # a device or a pipe must stay what it is
        yield path
        return
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        yield scratch
        _move_over(scratch, path)
    except OSError as error:
        may_be_open = on_windows() and isinstance(error, PermissionError) and path.exists()
        hint = "; close it if another program has it open" if may_be_open else ""
        raise GridError(f"cannot write it: {error.strerror}{hint}", file=str(path)) from None
    finally:
        if scratch.is_file():
            scratch.unlink()


def _move_over(scratch: Path, path: Path) -> None:
    """Rename with retries: Windows refuses while a file is open, as a new one is in a virus scanner."""
    for pause_s in _PAUSES_WHILE_OPEN_S if on_windows() else ():
        with suppress(PermissionError):
            scratch.replace(path)
            return
        time.sleep(pause_s)
    scratch.replace(path)


@contextmanager
def keeping_a_backup(path: Path) -> Iterator[Path | None]:
    """Yield a copy of the file, under a name that is free. It is removed if the block changes nothing."""
    if not path.is_file():
        yield None
        return
    names = (path.with_name(f"{path.name}.bak{number if number > 1 else ''}") for number in count(1))
    backup = next(name for name in names if not os.path.lexists(name))
    try:
        shutil.copy2(path, backup)
    except OSError as error:
        backup.unlink(missing_ok=True)
        raise GridError(
            f"cannot back it up, so it is left as it is: {error.strerror}", file=str(path)
        ) from None
    try:
        yield backup
    finally:
        if filecmp.cmp(path, backup, shallow=False):
            if on_windows():  # which deletes no copy of a read-only file
                backup.chmod(0o600)
            backup.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 with LF on every system, since a script or a configuration may be meant for another."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


@dataclass(frozen=True)
class SavedForm:
    """How a user's file was encoded, so that it can be written back the same way."""

    codec: str = "utf-8"
    head: bytes = b""
    """The byte-order mark, if the file has one."""
    tail: bytes = b""
    """DOS's end-of-file mark, if the file has one."""

    def encoded(self, text: str) -> bytes:
        try:
            return self.head + text.encode(self.codec) + self.tail
        except UnicodeEncodeError as error:
            raise GridError(f"{self.codec} has no {text[error.start]!r}; save the file as UTF-8") from None


def saved_form(raw: bytes, text: str, encoding: str | None) -> SavedForm:
    """The form that turns `text`, which was read from `raw`, back into those very bytes."""
    for codec in filter(
        None, (encoding, "utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be", "cp1252")
    ):
        with suppress(UnicodeError, LookupError):
            head, body, tail = raw.partition(text.encode(codec))
            if body and not head.decode(codec).strip("\ufeff") and tail.decode(codec) in ("", "\x1a"):
                return SavedForm(codec=codec, head=head, tail=tail)
    raise GridError("its encoding cannot be kept; save the file as UTF-8")


def check_writable(path: Path) -> None:
    """Refuse a path that is not writable. Replacing a file would pass over its read-only mark."""
    real = Path(os.path.realpath(path))
    if real.is_dir():
        cause = "it is a folder"
    elif not real.parent.is_dir():
        cause = f"there is no folder {str(path.parent)!r}"
    elif real.exists() and not (os.access(real, os.W_OK) and real.stat().st_mode & 0o222):
        cause = "it is read-only"
    elif not os.access(real.parent, os.W_OK):
        cause = "its folder is read-only"
    else:
        return
    raise GridError(f"cannot write it: {cause}", file=str(path))


def replace_file(path: Path, raw: bytes) -> None:
    """Replace a file's bytes atomically. A symbolic link stays one, and the file keeps its permissions."""
    real = Path(os.path.realpath(path))
    with replacing(real) as scratch, scratch.open("wb") as file:
        if real.is_file():
            shutil.copymode(real, scratch)
            if sys.platform != "win32":
                with suppress(OSError):  # only root may give a file away
                    os.chown(scratch, real.stat().st_uid, real.stat().st_gid)
        file.write(raw)
        file.flush()
        os.fsync(file.fileno())
