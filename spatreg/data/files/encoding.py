"""The bytes of a text file as UTF-8, with one kind of line end."""

import codecs
import re

from spatreg.errors import InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_PAGES += ["cp932", "gbk", "cp949", "cp950"]
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
#: Other scripts, read as Western letters, give runs of accents or symbols inside words.
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|[^\0-\x7f]{5}|^[À-ÿ]{2,}$|[ƒ„†‡ˆ‹˜›¤¦¨¬¯¸\ufffd]")
_SAMPLE = 1 << 18


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """Decode by the file's mark, the user's word, or what the bytes allow, in that order."""
    encoding = _marked(data) or encoding
    if encoding is not None or not data.isascii():
        data = _decoded(data, encoding).removeprefix("\ufeff").encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")
    if (place := data.find(b"\0")) >= 0:
        raise _not_text(data, place)
    return data


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = (data[start:400:2].count(0) for start in (0, 1))
    if max(even, odd) > min(len(data), 400) / 5 + 5 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoded(data: bytes, encoding: str | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if control := encoding is None and _CONTROL.search(data, 0, _SAMPLE):
            raise _not_text(data, control.start()) from error
        if encoding is None and not _partly_utf8(data):
            return _decoded(data, _code_page(data, error.start))
        raise InputError(
            f"Line {_line(data, error.start)} has bytes that are not {encoding or 'UTF-8'}. Retype "
            "that line and save the file as UTF-8, or name its encoding, as in encoding='cp1252'.",
            arguments=["encoding="],
        ) from error


def _partly_utf8(data: bytes) -> bool:
    """Tell whether this is UTF-8 with stray bytes, which no code page would read rightly."""
    text = data.decode(errors="replace")
    stray = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - stray >= stray


def _code_page(data: bytes, first: int) -> str:
    """Choose a Windows code page, and say so unless its neighbours would read the same."""
    start = data.rfind(b"\n", 0, first) + 1
    found = _WORD.findall(data, start, start + _SAMPLE)
    words = list(dict.fromkeys(word for word in found if not word.isascii()))
    page: str | None = "cp1252"
    if any(_NOT_WESTERN.search(word.decode("cp1252", "replace")) for word in words):
        page = _detected(b" ".join(words))
    else:
        words = [w for w in words if w.decode("cp1252") != w.decode("cp1250", "replace")]
    if page is None:
        raise InputError(
            f"Line {_line(data, first)} is not UTF-8, and its code page cannot be told. Save the "
            "file as UTF-8, or name the page, as in encoding='cp1251' (Cyrillic), 'cp1253' "
            "(Greek), 'gbk' (Chinese), 'cp932' (Japanese) or 'cp949' (Korean).",
            arguments=["encoding="],
        )
    if words:
        warn(
            f"The file is not UTF-8 and was read as {page}, which gives "
            f"{words[0].decode(page, 'replace')!r}. If that is wrong, name its code page; "
            f"encoding={page!r} confirms this one.",
            arguments=["encoding="],
        )
    return page


def _detected(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_PAGES).best()
    return best.encoding if best is not None and best.coherence >= 0.3 else None


def _line(data: bytes, place: int) -> int:
    return data.count(b"\n", 0, place) + 1


def _not_text(data: bytes, place: int) -> InputError:
    return InputError(
        f"Line {_line(data, place)} holds the control byte {data[place]:#04x}, so the file is "
        "damaged or is not text. Save it again as CSV, Excel, Parquet or GeoPackage."
    )
