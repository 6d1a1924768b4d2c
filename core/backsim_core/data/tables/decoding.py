"""Turn a file's bytes into text with plain line ends."""

import codecs
import re

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_SAMPLE_BYTES = 20_000
# Western words have an accent here and there; other scripts are beyond ASCII throughout.
_ANOTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|(?:[\x81-\x9f].){2}")
_OTHER_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp850", "mac_roman"]
_OTHER_CODE_PAGES += ["cp932", "cp949", "gb18030", "big5"]


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """Return the text, and the code page if one had to be assumed. Raises `ValueError`."""
    marked = next((name for name, marks in _MARKS.items() if content.startswith(marks)), None)
    known = marked or encoding or _unmarked_utf16(content)
    assumed = None
    try:
        text = content.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            line = content[: error.start].decode(known, "replace").count("\n") + 1
            raise ValueError(f"line {line} is not {known} text") from None
        assumed = _code_page(content)
        text = content.decode(assumed, "replace")
    if "\0" in text:
        raise ValueError("it is not text")
    # Programs that translate line ends twice write CR CR LF, which is one line end.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a"), assumed


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:_SAMPLE_BYTES]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _code_page(content: bytes) -> str:
    words = b" ".join(word for word in content[:_SAMPLE_BYTES].split() if not word.isascii())
    if not _ANOTHER_SCRIPT.search(words):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=_OTHER_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
