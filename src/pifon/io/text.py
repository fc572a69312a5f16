"""Decoding the text files that people and their programs write."""

import codecs
import unicodedata
from pathlib import Path

from pifon.data.errors import InputError


def read_text(path: Path) -> str:
    """Read a text file as UTF-8, as its byte-order mark says, or else as Windows-1252."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeError:  # a wrong guess can only spoil names, never numbers
        text = content.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFKC", text)  # turns full-width letters and digits into ASCII
