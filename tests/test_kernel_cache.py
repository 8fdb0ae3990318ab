"""Compiled kernels on disk. Nothing that happens to them may stop a run."""

import errno
import os
import shutil
import subprocess
import sys
import time
import types
from pathlib import Path

import pytest
from numba.core import event

from bellmin import _jit, _kernel_cache
from bellmin._kernel_cache import PACKAGE


def twice(x):
    return 2 * x


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(_kernel_cache, "_root", lambda: tmp_path)
    return tmp_path


def compiles(argument=21):
    """Whether a fresh kernel, as in a new process, has to be compiled."""
    with event.install_recorder("numba:compile") as recorder:
        assert _jit.kernel(twice)(argument) == 2 * argument
    return bool(recorder.buffer)


def test_each_signature_is_compiled_once(root):
    assert [compiles(21), compiles(0.25), compiles(21), compiles(0.25)] == [1, 1, 0, 0]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:999] + bytes([data[999] ^ 1]) + data[1000:],
        lambda data: bytes(len(data)),
    ],
)
def test_a_damaged_file_is_compiled_again(damage, root):
    compiles()
    (file,) = root.glob("*/*")
    file.write_bytes(damage(file.read_bytes()))
    assert compiles() and not compiles()


def test_a_full_disk_costs_only_time(root, monkeypatch, caplog):
    def full(path, data):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert compiles() and compiles()
    assert caplog.text.count("No space left") == 1 and "NUMBA_CACHE_DIR" in caplog.text
    assert not list(root.glob("*/*"))
    assert compiles() and not compiles()


@pytest.mark.parametrize(
    "part",
    [
        "numba.core.compiler.CompileResult._rebuild",
        "numba.core.compiler.CompileResult._reduce",
        "numba.core.codegen.CPUCodegen.magic_tuple",
        "numba.core.codegen.CodeLibrary.has_dynamic_globals",
    ],
)
def test_a_change_in_numbas_private_parts_costs_only_time(part, root, monkeypatch):
    monkeypatch.delattr(part)
    assert compiles() and compiles()


def test_a_dispatcher_may_ask_more_of_its_cache_or_have_none(root):
    assert _jit.kernel(twice)._cache.flush() is None
    _kernel_cache.attach_cache(dispatcher := types.SimpleNamespace(), twice)
    assert not vars(dispatcher)


def test_a_folder_that_refuses_files_is_tried_once(tmp_path, monkeypatch):
    """On Windows, `tempfile` would take the refusal for a name that is in use."""
    tried, write = [], Path.write_bytes

    def refusing(path, data):
        tried.append(path.parent.name)
        if path.parent.name == "locked":
            raise PermissionError
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", refusing)
    monkeypatch.setattr(_kernel_cache, "_candidates", lambda: [tmp_path / "locked", tmp_path / "a"])
    assert _kernel_cache._root.__wrapped__() == tmp_path / "a"
    assert tried == ["locked", "a"] and not list(tmp_path.glob("*/*"))


def test_only_old_folders_of_other_versions_are_pruned(root):
    current = _kernel_cache._folder_name(PACKAGE / "linear" / "sweeps.py")
    ages = {"0" * 16: 8, "1" * 16: 6, current: 400, "notes": 400}
    for name, days in ages.items():
        (root / name / "inner").mkdir(parents=True)
        os.utime(root / name, (time.time() - days * 86400,) * 2)
    compiles()
    assert [name for name in ages if not (root / name).exists()] == ["0" * 16]


def test_loading_counts_as_use(root):
    compiles()
    (folder,) = root.iterdir()
    os.utime(folder, (0, 0))
    assert not compiles() and folder.stat().st_mtime > time.time() - 3600


def test_no_path_is_longer_than_those_that_python_makes(root):
    """So wherever the package can be installed on Windows, its kernels fit too."""
    compiles()
    (file,) = root.glob("*/*")
    sources = max(len(str(path.relative_to(PACKAGE))) for path in PACKAGE.rglob("*.py"))
    ours = Path("__pycache__/kernels") / file.relative_to(root)
    assert len(str(ours)) <= sources + len("__pycache__/.cpython-311c")


@pytest.fixture
def copy(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(PACKAGE, tmp_path / "bellmin", ignore=ignored)


def test_editing_a_callee_moves_its_callers_cache(copy, monkeypatch):
    monkeypatch.setattr(_kernel_cache, "PACKAGE", copy)
    before = _kernel_cache.source_digest(copy / "feedback" / "reading.py")
    with open(copy / "scheme" / "stencil.py", "a") as callee:
        callee.write("# edited\n")
    _kernel_cache.source_digest.cache_clear()
    assert _kernel_cache.source_digest(copy / "feedback" / "reading.py") != before


def test_runs_where_the_install_folder_cannot_be_written(copy, tmp_path):
    """A file in place of each __pycache__ stops even root from writing there."""
    for package in list(copy.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    env = os.environ | {"PYTHONPATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    env.pop("NUMBA_CACHE_DIR", None)
    code = "import bellmin as bm; print(bm.minimize(bm.Ball('u'), linear=1).value, bm.__file__)"
    printed = subprocess.check_output([sys.executable, "-c", code], env=env, text=True)
    assert printed.split() == ["-1.0", str(copy / "__init__.py")]
    assert list((tmp_path / "cache").glob("bellmin/*/*"))
