"""The one place that turns a user's file into text."""

import codecs
import re
import stat
import unicodedata
from pathlib import Path

from jaxseir.errors import InputError, warn

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {
    b"PK\x03\x04": "a zip archive or an Office document",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office document",
    b"%PDF-": "a PDF document",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "a NetCDF or HDF5 file",
    b"\x89PNG": "an image",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp874", "koi8_r"]
_CODE_PAGES += ["cp932", "euc_jp", "gb18030", "big5", "cp949", "cp850", "mac_roman"]


def read_bytes(path: Path, *, limit: int) -> bytes:
    """Read an ordinary file of at most `limit` bytes."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder. Name a file in it.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not an ordinary file. Save its content to a file and name that.")
        if status.st_size > limit:
            raise InputError(
                f"{path} is too large: {status.st_size:,} bytes, and the limit is {limit:,}. "
                "Save only the part that is needed."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its name and access.") from None


def read_text(path: Path, *, limit: int) -> str:
    """Return the text of a file in any common encoding, with `\\n` ending its lines."""
    return decode(read_bytes(path, limit=limit), str(path))


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Bytes as text. A byte-order mark outranks `encoding`; a guessed code page gives a warning."""
    for signature, kind in _BINARY.items():
        if data.startswith(signature):
            raise InputError(f"{name} is {kind}, not text. Save its content as plain text.")
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    known = marked or encoding or _wide_encoding(data)
    guess = None
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as 'cp1252' or 'cp932'.") from None
    except UnicodeError as error:
        if known:
            raise InputError(
                f"{name} is not valid {known} text at byte {getattr(error, 'start', 0)}. Save it again as UTF-8."
            ) from None
        guess = _code_page(data)
        text = data.decode(guess, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z.
    if _CONTROL.search(text):
        raise InputError(f"{name} holds binary data, not text. Save its content as plain text.")
    if guess:
        warn(f"{name} is not UTF-8 and was read as {guess}. If names look wrong, save it as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text) if "\r\r\n" in text else re.sub(r"\r\n?", "\n", text)


def fold(text: str) -> str:
    """Return a name without its letter case, accents and spacing, for comparison."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not "\u0300" <= c <= "\u036f")
    return " ".join(plain.casefold().replace("_", " ").split())


def printable(text: str) -> str:
    """Text with control characters spelled out, so that a terminal shows them and does not obey them."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, told by where the zero bytes of digits and separators fall."""
    head = data[:4096]
    zeros = [head[i::4].count(0) / max(len(head[i::4]), 1) for i in range(4)]
    if min(zeros[2:]) > 0.9 and zeros[0] < 0.1:
        return "utf-32-le"
    if min(zeros[:2]) > 0.9 and zeros[3] < 0.1:
        return "utf-32-be"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if abs(even - odd) > 0.5:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(data: bytes) -> str:
    # Statistical detection is unreliable on a few accents among digits, which is what Western files are.
    # In other scripts most bytes above 127 stand in runs.
    lines = [line for line in data[:1_000_000].splitlines() if not line.isascii()]
    sample = b"\n".join(lines)[:20_000].rsplit(b"\n", 1)[0] if len(lines) > 200 else b"\n".join(lines)
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    if 2 * sum(run for run in runs if run > 2) <= sum(runs) or _CONTROL.search(sample.decode("latin-1")):
        return "cp1252"

    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
