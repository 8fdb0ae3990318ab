"""Compile an exported law, and call it."""

import ctypes
import subprocess

import numpy as np

STRICT = "-std=c99 -pedantic -Wall -Wextra -Wdouble-promotion -Werror -O1"
ALONE = "-shared -fPIC -nostdlib -Wl,--no-undefined -fno-stack-protector"


def built(source, flags=""):
    library = source.with_suffix(f".{len(list(source.parent.iterdir()))}.so")
    subprocess.run(["cc", *f"{STRICT} {ALONE} {flags}".split(), source, "-o", library], check=True)
    return ctypes.CDLL(str(library))


def caller(library, controls, real=ctypes.c_double, function="law_control"):
    def call(x, t):
        x, u = np.array(x, real), np.empty(controls, real)
        if t is None:
            getattr(library, function)(x.ctypes, u.ctypes)
        else:
            getattr(library, f"{function}_at")(x.ctypes, real(t), u.ctypes)
        return u.astype(float)

    return lambda x, t=None: np.transpose([call(point, t) for point in x.T])


def compiled(solution, folder, stem="law", function="law_control", **options):
    solution.export(folder / f"{stem}.c", **options)
    real = ctypes.c_float if options.get("precision") == "single" else ctypes.c_double
    return caller(built(folder / f"{stem}.c"), len(solution.controls), real, function)


def valuer(library, real=ctypes.c_double):
    def call(x, t):
        function = library.law_value if t is None else library.law_value_at
        function.restype = real
        return function(np.array(x, real).ctypes, *([] if t is None else [real(t)]))

    return lambda x, t=None: np.array([call(point, t) for point in x.T])
