"""Which ids are allowed, and their spelling where only ASCII will do."""

import hashlib
import re
import unicodedata

MAX_ID_LENGTH = 64


def id_fault(text: str) -> str | None:
    """Why `text` cannot name a bus or a grid, or None if it can."""
    if not text:
        return "an id cannot be empty"
    if len(text) > MAX_ID_LENGTH:
        return f"an id has at most {MAX_ID_LENGTH} characters, this one has {len(text)}"
    for char in text:
        if char not in " _-." and unicodedata.category(char)[0] not in "LMN":
            return (
                f"{text!r} is unsafe in a topic or service name because of {char!r}; "
                "use letters, digits, spaces and _ - ."
            )
    if text[0] in " -." or text[-1] == " ":
        return f"{text!r} is unsafe as a name: an id cannot start with a space, - or . or end with a space"
    return None


def slug(name: str) -> str:
    """A service, file and user name for an id. Different ids never share one, even ignoring case."""
    if re.fullmatch(r"[A-Z0-9]{1,40}", name):
        return name.lower()
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    stem = re.sub(r"[^a-z0-9]+", "-", plain)[:32].strip("-") or "id"
    return f"{stem}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def line_name(one_end: str, other_end: str) -> str:
    return f"{one_end}-{other_end}"
