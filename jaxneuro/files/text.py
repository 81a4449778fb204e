"""Reads text as people and their editors save and type it."""

import codecs
import unicodedata
from pathlib import Path

from ..core.errors import InputError

_MOST_BYTES = 2**22
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_TYPESET = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None})


def read_text(path: Path) -> str:
    """A file's text, with plain spaces, minus signs and line ends.

    Without a byte-order mark it is UTF-8, UTF-16 if half its bytes are zero, and otherwise Windows-1252.
    """
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path} is larger than the limit of {_MOST_BYTES >> 20} MiB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return tidy(text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a"))


def tidy(text: str) -> str:
    return text.translate(_TYPESET)


def spelled_out(name: str) -> str:
    """A name with its Greek letters as words: Δ is delta, and ε is eps."""

    def spell(letter: str) -> str:
        words = unicodedata.name(letter, "").lower().split()
        word = words[-1] if words[:1] == ["greek"] else letter
        return {"epsilon": "eps", "lamda": "lambda"}.get(word, word)

    return "".join(map(spell, unicodedata.normalize("NFKC", name).strip()))
