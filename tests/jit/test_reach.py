"""An edit to the source of any kernel renames, in the cache, every entry that uses it.

The cache follows imports. These tests follow the kernels themselves, from name to name.
"""

import importlib
import inspect
import pkgutil
import sys
from pathlib import Path

import pytest

import qiskit_numu
from qiskit_numu.jit import kernels
from qiskit_numu.machinery.formulas.kernels import Evaluation, evaluate_entry, pull_back_entry
from qiskit_numu.machinery.interpreter.runner import Runner
from qiskit_numu.methods.dense.kernels import passes
from qiskit_numu.methods.dense.kernels.bindings import BindingBatch, find_gradient, find_values
from qiskit_numu.methods.dense.kernels.steps import DenseMachine
from qiskit_numu.methods.heisenberg.kernels.evolution import Evolution, evolve
from qiskit_numu.methods.heisenberg.kernels.reverse import Reversal, go_back


def descendants(base):
    return [each for child in base.__subclasses__() for each in (child, *descendants(child))]


@pytest.fixture(scope="module")
def modules():
    names = [each.name for each in pkgutil.walk_packages(qiskit_numu.__path__, "qiskit_numu.")]
    return [importlib.import_module(name) for name in names if ".studies." not in name]


@pytest.fixture(scope="module")
def entries(modules):
    """Each entry, with the class of machine that it takes."""
    runners = [each for each in descendants(Runner) if not inspect.isabstract(each)]
    interpreters = {(each.interpreter, each.machine_class) for each in runners}
    parts = passes.apply_tiles, passes.multiply_tiles, passes.overlap_tiles, passes.weigh_tiles
    interpreters |= {(part, DenseMachine) for part in parts}
    interpreters |= {(evolve, Evolution), (go_back, Reversal)}
    interpreters |= {(find_values, BindingBatch), (find_gradient, BindingBatch)}
    interpreters |= {(evaluate_entry, Evaluation), (pull_back_entry, Evaluation)}
    return interpreters | {rule for each in runners for rule in each.adaptive_unravelings.values()}


def modules_used(function, machine):
    """The modules of all the kernels and intrinsics that an entry can call."""
    seen, waiting = set(), [function]
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, dict):  # the bodies of a kernel that is declared `by_struct`
            waiting += [body for struct, body in thing.items() if struct is machine]
        thing = getattr(thing, "py_func", None) or getattr(thing, "_defn", thing)
        if inspect.isfunction(thing) and "qiskit_numu" in thing.__module__ and thing not in seen:
            seen.add(thing)
            names = thing.__code__.co_names
            named = [thing.__globals__.get(name) for name in names]
            waiting += named + [cell.cell_contents for cell in thing.__closure__ or ()]
            waiting += [vars(m).get(name) for m in named if inspect.ismodule(m) for name in names]
    return {each.__module__ for each in seen}


def test_every_kernel_belongs_to_an_entry_that_is_tried_here(modules, entries):
    values = [value for module in modules for value in vars(module).values()]
    homes = {value.py_func.__module__ for value in values if hasattr(value, "py_func")}
    assert len(homes) > 20
    assert homes <= set().union(*(modules_used(*each) for each in entries))


@pytest.mark.slow
def test_an_edit_to_a_kernel_renames_its_entries(monkeypatch, entries):
    read = Path.read_text
    for function, machine in entries:
        structs = (machine.numba_type(),)
        before = kernels._cache_name(function, structs)
        for module in modules_used(function, machine):
            file = Path(sys.modules[module].__file__)

            def read_edited(path, file=file, **how):
                return read(path, **how) + "#" * (path == file)

            with monkeypatch.context() as patch:
                patch.setattr(Path, "read_text", read_edited)
                assert kernels._cache_name(function, structs) != before, (function, module)
