"""Decoding of text files."""

import pytest

from trrbml.errors import InputError
from trrbml.files.text import read_text


@pytest.mark.parametrize(
    "codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_newlines(tmp_path, codec):
    path = tmp_path / "a.toml"
    path.write_bytes('column = "T °C"\r\nunit = "€"\r'.encode(codec))
    assert read_text(path, limit=1000) == 'column = "T °C"\nunit = "€"\n'


def test_declared_encoding(tmp_path):
    path = tmp_path / "a.txt"
    path.write_bytes("t\nвремя".encode("cp1251"))
    assert read_text(path, limit=100, encoding="cp1251") == "t\nвремя"
    with pytest.raises(InputError, match="line 2: not valid"):
        read_text(path, limit=100, encoding="utf-8")


def test_what_is_not_text(tmp_path):
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    for name, limit, message in [
        ("absent", 1000, "absent: cannot be read"),
        (".", 1000, "a folder"),
        ("binary", 1000, "not a text file"),
        ("binary", 100, "256 bytes are more than the limit"),
    ]:
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name, limit=limit)
