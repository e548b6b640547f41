"""Reading a TOML file however an editor saved it, with errors that name the line and the cause."""

import codecs
import logging
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from mlsa_dist.errors import InputError
from mlsa_dist.study import limits

log = logging.getLogger("mlsa_dist")

_MARKS = (  # UTF-32 first, since its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_STRAY = r"[\udc80-\udcff]"  # a byte that is not UTF-8, as `surrogateescape` leaves it
_HINTS = (
    (r"^```", "Remove the Markdown fence."),
    (r"[“”‘’„«»]", 'Typographic quotes are not TOML: write plain ones (").'),
    (r'"[^"]*\\[^"]*"', "A backslash starts an escape: write / in a path."),
    (r"\d\s*%", "Write a percentage as a fraction, as in 0.975."),
    (r"=\s*[+-]?[\d.]+,\d|\b0,\d", "A decimal comma? Write a point, as in 0.975."),
    (r"[=\[,]\s*\d+\s*[/^]\s*-?\d", 'Put a fraction in quotes, as in "1/32".'),
    (r"[=\[,]\s*-?\.\d|\d\.(?!\d)", "A number needs a digit on each side of its point: 0.5, 1.0."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*(?!true|false|inf|nan)[^\W\d]", "Text goes in quotes."),
    (r"^\s*\[method\]", "Each method starts with [[method]], in double brackets."),
    (r"^\s*\w+\s*:", "A key takes its value with =, not with a colon."),
)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a file. Errors leave it to the caller to name the file."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError("there is no such file.") from None
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"it is over the limit of {limits.FILE_BYTES:,} bytes. "
            "Put large arrays in the model's Python file."
        )
    text = re.sub(r"\r*\n|\r", "\n", unicodedata.normalize("NFC", _decode(data, path)))
    text = re.sub("[\ufeff\u200b]", "", re.sub("[\xa0\u202f]", " ", text)).rstrip("\x1a")
    if count := re.search(r"(?im)^\s*(replicas|coarsest)\s*=\s*[\"']?(\d{1,3}\.000)\b", text):
        raise InputError(
            f"{count[1]} = {count[2]} may hold a decimal point or a thousands separator. "
            f"Write {count[2][:-4]} or {count[2].replace('.', '')}."
        )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text)) from None
    except (RecursionError, ValueError):
        raise InputError("it nests too deeply, or holds a number that is too long.") from None


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding not in (None, "utf-8"):
            raise InputError(f"it is not valid {encoding.upper()}. Save it as UTF-8.") from None
    # A code page cannot be told from its bytes. Western accents stand alone or in pairs, so read
    # those as Windows-1252 and say so, and refuse longer runs. In a comment neither matters.
    lines, warned = data.decode("utf-8", "surrogateescape").split("\n"), False
    for index, line in enumerate(lines):
        lines[index] = re.sub(_STRAY, _as_western, line)
        content = re.sub(r"#[^\"']*$|^\s*#.*", "", line)
        if re.search(rf"{_STRAY}[^\x00-\x7f]{{2}}|[\udc81\udc8d\udc8f\udc90\udc9d]", content):
            raise InputError(
                f"line {index + 1} is in an unknown code page. Save the file as UTF-8."
            )
        if re.search(_STRAY, content) and not warned:
            warned = True
            log.warning(
                f"{path} is not UTF-8, and was read as Windows-1252. If line {index + 1} is not "
                f"{lines[index].strip()!r}, save the file as UTF-8."
            )
    return "\n".join(lines)


def _as_western(byte: re.Match[str]) -> str:
    return byte[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _explain(message: str, text: str) -> str:
    match = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", message, re.DOTALL)
    if not match:
        return f"not valid TOML: {message}."
    line = text.split("\n")[int(match[2]) - 1].strip()
    content = re.sub(r"#[^\"']*$", "", line)
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, content)), "")
    if match[1].startswith("Cannot overwrite") and not line.startswith("["):
        hint = "This key is given twice."
    quoted = "".join(c if c.isprintable() else " " for c in line[:120])
    return f"line {match[2]} is not valid TOML: {match[1]}.\n    {quoted}\n{hint}".rstrip()
