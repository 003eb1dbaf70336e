"""The cache of compiled code, tried on an entry that compiles in a moment."""

import errno
import importlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numba
import platformdirs
import pytest

from qiskit_numu import jit, version
from qiskit_numu.jit import cache, kernels

SOURCES = {
    "__init__.py": "",
    "deep/__init__.py": "",
    "deep/factor.py": "FACTOR = 6\n",
    "deep/scale.py": """
from qiskit_numu.jit.kernels import kernel
from .factor import FACTOR

@kernel
def scale(value):
    return FACTOR * value
""",
    "main.py": """
from qiskit_numu.jit.kernels import entry
from qiskit_numu.jit.structs import Struct
from tiny.deep import (  # a comment
    scale as scaling,
)

class Box(Struct):
    value: int

def scaled(box):
    return scaling.scale(box.value)

def answer():
    box = Box(value=7)
    return entry(scaled, Box.numba_type()).call(box.address)
""",
}
COMPILED, LOADED = (42, True), (42, False)


class Site:
    """A small package of kernels, and every place of the cache, all in one temporary folder."""

    def __init__(self, root, monkeypatch, capsys):
        self.root, self.monkeypatch, self.capsys = root, monkeypatch, capsys
        self.code = root / "site"
        for name, text in SOURCES.items():
            (self.code / "tiny" / name).parent.mkdir(parents=True, exist_ok=True)
            (self.code / "tiny" / name).write_text(text)
        monkeypatch.setattr(sys, "dont_write_bytecode", True)
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(root / "cache"))
        monkeypatch.setattr(cache, "__file__", str(root / "package/cache.py"))
        monkeypatch.setattr(platformdirs, "user_cache_path", lambda name: root / "home" / name)
        monkeypatch.setattr(tempfile, "tempdir", str(root))

    def run(self, after_import=lambda: None):
        """Do as a new process would. Return the answer, and whether it compiled."""
        self.monkeypatch.syspath_prepend(self.code)
        self.monkeypatch.setattr(version, "IMPORTED_AT", time.time())
        # A fresh import of `kernels` has compiled nothing and said nothing yet.
        self.monkeypatch.delitem(sys.modules, kernels.__name__)
        self.monkeypatch.delattr(jit, "kernels")
        try:
            main = importlib.import_module("tiny.main")
            after_import()
            answer = main.answer()
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
                del sys.modules[name]
        self.said = self.capsys.readouterr().err
        return answer, "compiling" in self.said

    def start(self, script="", **variables):
        """Start a real process, which runs a script and then prints the answer."""
        path = os.pathsep.join([str(self.code), *sys.path])
        variables |= {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(self.root / "cache")}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", f"{script}\nimport tiny.main\nprint(tiny.main.answer())"],
            env=os.environ | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def files(self):
        return sorted(self.root.rglob("scaled-*"))


@pytest.fixture
def site(tmp_path, monkeypatch, capsys):
    return Site(tmp_path, monkeypatch, capsys)


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


DAMAGES = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "one bit": lambda content: content[:999] + bytes([content[999] ^ 1]) + content[1000:],
}


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_replaced(site, damage):
    assert site.run() == COMPILED
    (file,) = site.files()
    file.write_bytes(DAMAGES[damage](file.read_bytes()))
    assert [site.run(), site.run()] == [COMPILED, LOADED]
    assert site.files() == [file]


def test_a_file_system_without_locks_will_do(site, monkeypatch):
    fcntl = pytest.importorskip("fcntl")
    for name in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, name, failing(errno.ENOLCK))
    assert [site.run(), site.run()] == [COMPILED, LOADED]


def test_a_full_quota_is_mentioned_and_leaves_no_litter(site, monkeypatch):
    def write_a_little(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        failing(errno.EDQUOT)()

    with monkeypatch.context() as full:
        full.setattr(Path, "write_bytes", write_a_little)
        assert site.run() == COMPILED
    assert "NUMBA_CACHE_DIR" in site.said and not site.files()
    assert [site.run(), site.run()] == [COMPILED, LOADED]


def test_a_place_that_cannot_be_written_is_passed_over(site):
    (site.root / "cache").touch()  # unlike a permission, a file stops root too
    (site.root / "package").touch()
    assert [site.run(), site.run()] == [COMPILED, LOADED]
    assert [file.is_relative_to(site.root / "home") for file in site.files()] == [True]


@pytest.mark.parametrize("in_package", [False, True])
def test_an_image_loads_though_it_is_read_only_moved_and_redated(site, monkeypatch, in_package):
    if in_package:
        monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    assert site.run() == COMPILED
    assert site.files()[0].stat().st_mode == (site.code / "tiny/main.py").stat().st_mode
    site.code = Path(shutil.move(site.code, site.root / "elsewhere"))
    for source in site.code.rglob("*.py"):
        os.utime(source, (1, 1))
    for name in ("mkdir", "touch", "write_bytes"):
        monkeypatch.setattr(Path, name, failing(errno.EROFS))
    assert site.run() == LOADED


def test_an_edit_to_a_callee_compiles_the_code_again_and_an_editors_copy_does_not(site):
    assert site.run() == COMPILED
    (site.code / "tiny/deep/factor-checkpoint.py").write_text("FACTOR = 0\n")
    assert site.run() == LOADED
    (site.code / "tiny/deep/factor.py").write_text("FACTOR = 7\n")
    assert site.run() == (49, True)


def test_code_imported_before_an_edit_is_not_kept_as_the_edited_code(site):
    def edit():
        time.sleep(0.05)  # the clock of files is coarse
        (site.code / "tiny/deep/factor.py").write_text("FACTOR = 7\n")

    assert site.run(after_import=edit) == COMPILED
    assert site.run() == (49, True)


@pytest.mark.slow
def test_checked_code_is_kept_apart(site):
    assert site.run() == COMPILED
    with site.start(QISKIT_NUMU_CHECK_BOUNDS=str(int(not kernels.CHECKED))) as other:
        output, said = other.communicate(timeout=120)
    assert output == "42\n" and "compiling" in said
    assert len(site.files()) == 2 and site.run() == LOADED


SLOW_COMPILER = """
import time, numba
cfunc = numba.cfunc
numba.cfunc = lambda *args, **options: print(flush=True) or time.sleep(3) or cfunc(*args, **options)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs SIGSTOP")
@pytest.mark.parametrize("fate", ["slow", "SIGSTOP", "SIGKILL"])
def test_a_process_that_compiles_is_waited_for_unless_it_is_dead_or_stuck(site, monkeypatch, fate):
    if fate == "SIGSTOP":  # on this clock, the minute that ends a wait passes in 1.5 seconds
        clock, start = time.perf_counter, time.perf_counter()
        monkeypatch.setattr(time, "perf_counter", lambda: (clock() - start) * 40)
    with site.start(SLOW_COMPILER) as holder:
        try:
            holder.stdout.readline()
            if fate != "slow":
                holder.send_signal(getattr(signal, fate))
            assert site.run() == (LOADED if fate == "slow" else COMPILED)
        finally:
            holder.kill()
    assert site.run() == LOADED


@pytest.mark.slow
def test_kernels_compile_although_numba_is_disabled(site):
    output, said = site.start(NUMBA_DISABLE_JIT="1").communicate(timeout=120)
    assert output == "42\n" and "compiling" in said
    assert site.run() == LOADED


@pytest.mark.parametrize("hook", ["magic_tuple", "unserialize_library"])
def test_a_numba_that_cannot_load_code_compiles_it(site, monkeypatch, hook):
    assert site.run() == COMPILED

    def moved(*_):
        raise AttributeError(hook)

    monkeypatch.setattr(numba.core.codegen.JITCPUCodegen, hook, moved)
    assert site.run() == COMPILED


HIDE_HOOK = """
from numba.core import codegen
codegen.JITCodeLibrary, real = type("JITCodeLibrary", (), {}), codegen.JITCodeLibrary
from qiskit_numu.jit import kernels
codegen.JITCodeLibrary = real
assert type(kernels.kernel(lambda: 0)).__name__ == "CPUDispatcher"
"""


@pytest.mark.slow
def test_a_numba_without_our_hooks_compiles_the_ordinary_way(site):
    output, said = site.start(HIDE_HOOK).communicate(timeout=120)
    assert output == "42\n", said


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.codegen.JITCodeLibrary",
        "numba.core.codegen.JITCodeLibrary.__init__ = lambda self, codegen, name, new: None",
    ],
    ids=["at import", "while compiling"],
)
def test_a_numba_whose_internals_have_moved_is_named(site, change):
    script = f"import numba\nnumba.__version__ = '0.99.0'\n{change}"
    _, said = site.start(script).communicate(timeout=120)
    assert "does not work with Numba 0.99.0" in said.splitlines()[-1]
    assert "pip install" in said.splitlines()[-1]


def test_an_edit_to_one_of_our_kernels_renames_an_entry_that_calls_it(monkeypatch):
    from qiskit_numu.linalg import lapack
    from qiskit_numu.methods.mps.kernels.steps import MpsMachine, interpret_mps

    def read_edited(path, read=Path.read_text, **how):
        return read(path, **how) + "#" * (path == Path(lapack.__file__))

    monkeypatch.setattr(cache, "package_digest", cache.package_digest.__wrapped__)
    before = kernels._cache_name(interpret_mps, (MpsMachine.numba_type(),))
    monkeypatch.setattr(Path, "read_text", read_edited)
    assert kernels._cache_name(interpret_mps, (MpsMachine.numba_type(),)) not in (before, None)
