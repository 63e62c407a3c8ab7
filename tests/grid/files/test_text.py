"""Bytes become the text that was typed, and that text becomes the same bytes again."""

import subprocess
import sys

import pytest

from evengrid_grid.errors import GridError
from evengrid_grid.files.text import read_text, read_typed_text, saved_form

WESTERN = ["Barn", "Küche", "5 €", "20°C", "ÄÖ", "\xa0", "mm²"]
OTHERS = ["Кухня", "母线一", "CO₂", "Ω", "──"]
LAYOUTS = [
    "id\n{0}\n",
    "id;kw\r\n{0};1,5\r\nB;2\r\n",
    '{{"name": "{0}"}}',
    ",;,;\n" * 30 + "{0}\n",
    "# coding: latin-1\nname: {0}\n",
    "from,to\n" + "{0}1,{0}2\n" * 40,
    "t,kw\n" + "0,1.5\n" * 2000 + "# {0}\n",
]
UNICODE = [
    *((mark, codec) for mark in ("", "\ufeff") for codec in ("utf-8", "utf-16-le", "utf-16-be")),
    ("\ufeff", "utf-32-le"),
    ("\ufeff", "utf-32-be"),
]


def texts(words):
    """Each with an even and an odd length, since only an even one can pass for UTF-16."""
    return [layout.format(word + space) for layout in LAYOUTS for word in words for space in ("", " ")]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


@pytest.mark.parametrize(("mark", "codec"), UNICODE)
def test_unicode_is_read_without_a_note(path, mark, codec):
    for text in texts(WESTERN + OTHERS):
        path.write_bytes(raw := (mark + text).encode(codec))
        notes = []
        assert (read_typed_text(path, None, notes), notes) == (text, [])
        assert read_text(path) == text
        assert saved_form(raw, text, None).encoded(text) == raw


def test_windows_1252_is_read_with_a_note(path):
    for text in texts(WESTERN[1:]):
        path.write_bytes(raw := text.encode("cp1252"))
        notes = []
        assert read_typed_text(path, None, notes) == text
        assert ["read as Windows-1252" in note for note in notes] == [True]
        assert saved_form(raw, text, None).encoded(text) == raw


@pytest.mark.parametrize(
    ("raw", "text"), [(b"", ""), (b"\xef\xbb\xbf", ""), (b"\xff\xfe", ""), (b"a\x1a", "a")]
)
def test_marks_at_either_end_are_no_text(path, raw, text):
    path.write_bytes(raw)
    assert read_typed_text(path, None, []) == read_text(path) == text


@pytest.mark.parametrize(("word", "codec"), [("Кухня", "cp1251"), ("母线变压器", "gbk")])
def test_another_code_page_is_refused_until_it_is_named(path, word, codec):
    for text in texts([word]):
        path.write_bytes(text.encode(codec))
        line = text[: text.index(word)].count("\n") + 1
        with pytest.raises(GridError, match=f":{line}: byte 0x.. is not utf-8; .* --encoding"):
            read_typed_text(path, None, [])
        assert read_typed_text(path, codec, []) == text


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_named_code_page_yields_to_clear_unicode(path, codec):
    path.write_bytes("id\n母线\n".encode(codec))
    assert read_typed_text(path, "cp1251", []) == "id\n母线\n"


@pytest.mark.parametrize("text", ["id,note\nA,x\0y\n", "id,note\nA,x\0yz\n", "id,note\nAB,x\0y\n"])
def test_a_stray_nul_does_not_make_utf_16(path, text):
    path.write_bytes(text.encode())
    assert read_typed_text(path, None, []) == text


def test_damaged_utf_8_is_not_taken_for_windows_1252(path):
    path.write_bytes("Küche\n".encode() + "Café\n".encode("cp1252"))
    with pytest.raises(GridError, match=":2: byte 0xe9 is not utf-8"):
        read_typed_text(path, None, [])


def test_an_agent_reads_its_files_without_loading_the_detector(path):
    path.write_bytes('{"bus": "Küche"}'.encode())
    script = (
        "import pathlib, sys; from evengrid_grid.files.text import read_text\n"
        "read_text(pathlib.Path(sys.argv[1])); sys.exit('charset_normalizer' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)
