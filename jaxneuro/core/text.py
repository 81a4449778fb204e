"""Reads text as people and their editors save and type it."""

import codecs
import io
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from .errors import InputError, unknown

#: Far more than any model or sweep needs, so that a data file named by mistake is refused and not read whole.
_MOST_BYTES = 2**22
#: The encoding of a long file is judged from so many bytes, which hold any heading.
_JUDGED_BYTES = 2**16
#: ASCII in UTF-16 has zeros for half its bytes, and UTF-8 has none. A third leaves room for other letters.
_BYTES_PER_ZERO = 3
#: Byte-order marks. UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_TYPESET = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None})


def read_text(path: Path, typeset: bool = True, most: int = _MOST_BYTES) -> str:
    """A file's text, with plain line ends and, if it may be `typeset`, plain spaces and minus signs.

    Without a byte-order mark it is UTF-8, UTF-16 if many of its bytes are zero, and otherwise Windows-1252.
    """
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most:
        raise InputError(f"{path} is larger than the limit of {most >> 20} MiB")
    text = data.decode(_encoding(path, data, is_whole=True), errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    return tidy(text) if typeset else text


@contextmanager
def lines_of(path: Path) -> Iterator[TextIO]:
    """A file of any length, line by line. Its encoding is judged from its beginning, as `read_text` would."""
    try:
        file = io.BufferedReader(io.FileIO(path), _JUDGED_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    with file:
        head = file.peek()
        with io.TextIOWrapper(file, _encoding(path, head, len(head) < _JUDGED_BYTES), "replace") as text:
            yield text


def _encoding(path: Path, data: bytes, is_whole: bool) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / _BYTES_PER_ZERO:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        is_text = "\0" not in codecs.getincrementaldecoder(encoding or "utf-8")().decode(data, is_whole)
    except UnicodeDecodeError:
        encoding, is_text = "cp1252", not encoding and 0 not in data
    if not is_text:
        raise InputError(f"{path} is not a text file")
    return encoding or "utf-8"


def tidy(text: str) -> str:
    return text.translate(_TYPESET)


def spelled_out(name: str) -> str:
    """A name with its Greek letters as words: Δ is delta, and ε is eps."""

    def spell(letter: str) -> str:
        words = unicodedata.name(letter, "").lower().split()
        word = words[-1] if words[:1] == ["greek"] else letter
        return {"epsilon": "eps", "lamda": "lambda"}.get(word, word)

    return "".join(map(spell, unicodedata.normalize("NFKC", name).strip()))


def resolve(kind: str, name: object, choices: Iterable[str], where: str = "") -> str:
    """The one choice that a typed name means, whatever its case, and with Greek letters as words."""
    known, typed = list(choices), spelled_out(str(name))
    if typed in known:
        return typed
    alike = [choice for choice in known if choice.lower().replace("-", "_") == typed.lower().replace("-", "_")]
    if len(alike) != 1:
        raise unknown(kind, name, known, where)
    return alike[0]


def value_of(text: str) -> Any:
    """A typed word as a number or flag, if it is one."""
    text = tidy(text).strip()
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return {"true": True, "false": False}.get(text.lower(), text)
