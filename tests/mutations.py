"""Seeded damage to bytes, text and JSON, for the fuzzers."""

import copy
import json
import math
import zlib

import h5py
import numpy as np

from bellmin.model.expressions import FUNCTIONS

SYMBOLS = "+ - * / ^ ** % ( ) , < <= == != > & | and or not . [ ] = ' \" ² ⁻¹ − × \\ # \0 \u200b"
NUMBERS = "0 1 2 0.5 -1 1e308 1e-320 1e999 9e9 .5 5. 1_0 0x1 ١ ½ nan inf " + "9" * 400
WORDS = [*SYMBOLS.split(" "), *NUMBERS.split(), *FUNCTIONS, "x", "u", "pi", "e", "t", "θ", "\n"]
TOML = [
    *("[]", "{}", "[[]]", "[1]", "[1, 2, 3]", "[[1, 2], [3]]", "true", '""', '" "', '"\\u0000"'),
    *("1979-05-27", "07:32:00", "nan", "-inf", "1e308", "-1e308", "5e-324", "0", "-1", "9" * 400),
    *(
        "[-1e308, 1e308]",
        "[0, 5e-324]",
        "[1, 1]",
        "{ a = 1 }",
        "[{}]",
        '"1/0"',
        '"x"',
        "0x" + "f" * 5000,
    ),
    *("{ range = [0, 1], edge = [] }", "{ names = 3 }", "{ names = [[]], points = [[1], []] }"),
]
JSON = [None, True, -1, 0, 1, 2, 3, 10**6, 10**30, 10**400, 0.5, -0.0, 1e308, math.inf, math.nan]
JSON += ["", "input", "curve", "<f4", "O", "horizon", [], [[]], [0], [1, [2]], {}, {"a": 1}]


def formula(random, depth=0):
    """Mostly well formed, so that it gets past the parser."""
    kind = random.random() if depth < 5 else 0
    if kind < 0.3:
        return random.choice(random.choice([WORDS, NUMBERS.split()[:8], ["x", "u"], ["x", "u"]]))
    if kind < 0.55:
        arguments = (formula(random, depth + 1) for _ in range(random.choice([1, 1, 2, 2, 3])))
        return f"{random.choice(list(FUNCTIONS))}({', '.join(arguments)})"
    if kind < 0.65:
        return f"{random.choice(['-', 'not ', ''])}({formula(random, depth + 1)})"
    symbol = random.choice(["+", "-", "*", "/", "^", "%", "<", ">=", "==", "and", "or", ""])
    return f"{formula(random, depth + 1)} {symbol} {formula(random, depth + 1)}"


def of_bytes(data, random):
    start = random.randrange(len(data))
    end = min(start + random.choice([1, 1, 2, 9, 200]), len(data))
    word = random.choice(WORDS).encode()
    flipped = bytes(byte ^ 1 << random.randrange(8) for byte in data[start:end])
    middle = random.choice([b"", flipped, flipped, word, word * 300, data[start:end] * 2, None])
    return data[:start] if middle is None else data[:start] + middle + data[end:]


def of_toml(text, random):
    lines = text.split("\n")
    k, other = random.randrange(len(lines)), random.choice(lines)
    key, _, value = lines[k].partition("=")
    new_key = random.choice(["horizon", "target", "obstacle", "format", "focus", "nodes", "ball"])
    lines[k] = random.choice(
        [
            *("", other, f"{lines[k]}\n{other}", f"{other.partition('=')[0]}={value}"),
            f"{key}= {random.choice(TOML)}",
            f"{key}= {json.dumps(formula(random))}",
            f"{key}= [{random.choice(TOML)}, {random.choice(TOML)}]",
            f"{lines[k]}\n{new_key} = {random.choice(TOML)}",
        ]
    )
    return "\n".join(lines)


def _places(tree):
    for key in tree if isinstance(tree, dict) else range(min(len(tree), 12)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from _places(tree[key])


def of_json(tree, random):
    tree = copy.deepcopy(tree)
    places = list(_places(tree))
    (parent, key), (other, other_key) = random.choice(places), random.choice(places)
    old, kind = parent[key], random.random()
    if kind < 0.15:
        del parent[key]
    elif kind < 0.3:
        parent[key] = copy.deepcopy(other[other_key])
    elif kind < 0.5 and type(old) in (int, float, list):
        parent[key] = old * 2 if isinstance(old, list) else old + random.choice([-1, 1])
    else:
        parent[key] = copy.deepcopy(random.choice(JSON))
    return tree


def edit_solution_header(path, edit):
    """With a right checksum, so that what lies behind that check is tried too."""
    with h5py.File(path, "r+") as file:
        attributes = file["solver"].attrs
        attributes["header"] = text = json.dumps(edit(json.loads(attributes["header"])))
        attributes["header_checksum"] = np.uint32(zlib.crc32(text.encode()))


def with_checkpoint_header(data, edit):
    magic, line, arrays = data.split(b"\n", 2)
    sealed = json.loads(line)["version"] > 1
    parts = magic, json.dumps(edit(json.loads(line))).encode(), arrays[: -4 if sealed else None]
    return (body := b"\n".join(parts)) + zlib.crc32(body).to_bytes(4, "little") * sealed
