"""A user's file written again as it was saved: its encoding, byte-order mark, permissions and link."""

import os
import shutil
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from evengrid_grid.errors import GridError
from evengrid_grid.files.text import replacing

_CODECS = ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be", "cp1252")


@dataclass(frozen=True)
class SavedForm:
    codec: str = "utf-8"
    head: bytes = b""
    """The byte-order mark."""
    tail: bytes = b""
    """DOS's end-of-file mark."""

    def encoded(self, text: str) -> bytes:
        try:
            return self.head + text.encode(self.codec) + self.tail
        except UnicodeEncodeError as error:
            raise GridError(f"{self.codec} has no {text[error.start]!r}; save the file as UTF-8") from None


def saved_form(raw: bytes, text: str, encoding: str | None) -> SavedForm:
    """The form that turns `text`, which was read from `raw`, back into those very bytes."""
    for codec in filter(None, (encoding, *_CODECS)):
        with suppress(UnicodeError, LookupError):
            head, body, tail = raw.partition(text.encode(codec))
            if body and not head.decode(codec).strip("\ufeff") and tail.decode(codec) in ("", "\x1a"):
                return SavedForm(codec=codec, head=head, tail=tail)
    raise GridError("its encoding cannot be kept; save the file as UTF-8")


def check_writable(path: Path) -> None:
    """Replacing a file takes only the right to its folder, and would pass over a read-only mark."""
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
    """All or nothing. A symbolic link stays one, and the file keeps its permissions."""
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
