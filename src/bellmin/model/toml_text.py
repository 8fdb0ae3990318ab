"""TOML as people really save and type it."""

import codecs
import re
import tomllib
from typing import Any

from bellmin.model.errors import ProblemError

MAX_BYTES, MAX_NESTING = 1_000_000, 20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_PIECE = re.compile(
    r'''(?P<kept>"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#[^\n]*)'''
    r"""|[“”„«"](?P<double>[^“”»"\n]*)[“”»"]|[‘’‚'](?P<single>[^‘’'\n]*)[‘’']"""
    r"""|(?P<unclosed>[“”„«"‘’‚'][^\n]*)"""  # or each later quote would search the line again
    r"|(?P<word>[\w\u0300-\u036f]+)|(?P<other>[^\x00-\x7f])",
    re.DOTALL,
)
_STRAY = {**dict.fromkeys("−–—‐‑‒", "-"), **dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")}


def decode(data: bytes) -> str:
    if len(data) > MAX_BYTES:
        raise ProblemError(f"The file is larger than the limit of {MAX_BYTES:,} bytes.")
    return text_of(data)


def text_of(data: bytes) -> str:
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    raise ProblemError("This is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _mended(piece: re.Match[str]) -> str:
    """Outside strings and comments: straight quotes, plain signs, and quotes round a key like θ."""
    kind = piece.lastgroup or ""
    text = piece[kind]
    if kind in ("double", "single") or (kind == "word" and not text.isascii()):
        return '"' + (text if kind == "double" else text.replace('"', '\\"')) + '"'
    return _STRAY.get(text, " " if text.isspace() else text) if kind == "other" else text


def _hint(line: str) -> str:
    value = line.partition("=")[2].partition("#")[0].strip()
    if re.fullmatch(r"-?\d+,\d+", value):
        return f"For a decimal, write a point: {value.replace(',', '.')}."
    if re.search(r"(?<![\d\w])\.\d|\d\.(?!\d)", value) and '"' not in value:
        return "Write a digit on both sides of a decimal point, as in 0.5."
    if "=" not in line:
        return "Write key = value, or [section], or begin a comment with #."
    return 'Put a formula or a word in quotes, as in "2*pi", and give each key once.'


def parse(text: str) -> dict[str, Any]:
    if len(text) > MAX_BYTES:
        raise ProblemError(f"The file is larger than the limit of {MAX_BYTES:,} bytes.")
    if text.count('"""') > 2000 or text.count("'''") > 2000 or text.count('\\"') > 2000:
        raise ProblemError("The file is past the limit on quotes; simplify it.")
    mended = _PIECE.sub(_mended, text)
    bare, depth = _PIECE.sub(lambda piece: "" if piece[0][0] == "#" else "x", mended), 0
    for bracket in re.findall(r"[\[\]{}]", bare):
        depth = max(0, depth + (1 if bracket in "[{" else -1))
        if depth > MAX_NESTING:
            break
    if depth > MAX_NESTING or "." * MAX_NESTING in re.sub(r"[x \t-]", "", bare):
        raise ProblemError(f"The file is nested past the limit of {MAX_NESTING} levels.")
    try:
        document = tomllib.loads(mended)
        repr(document)  # raises on a hexadecimal number too long for any message to quote
        return document
    except ValueError as error:
        place, lines = re.search(r"at line (\d+)", str(error)), text.split("\n")
        line = (lines[int(place[1]) - 1] if place else text.strip().split("\n")[-1]).strip()[:200]
        raise ProblemError(f"{str(error)[:200]}, in `{line}`. {_hint(line)}") from None
