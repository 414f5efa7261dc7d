"""Takes a kernel's machine code from numba, and runs it in a later process that has not imported numba.

The code comes with numba's wrapper, which unpacks the arguments, releases the GIL and raises the errors. It needs
only LLVM's linker and three small C modules of numba's.
"""

import builtins
import ctypes
import os
import pickle
import re
import sys
from collections.abc import Callable
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any

import numpy as np

# Not those that leave the code as it is. A scheduler or a pool of processes may set the threads anew for each run.
_SETTING = re.compile(r"NUMBA_(?!.*(CACHE|THREAD|CUDA|DISABLE_JIT))")
_linked: list[Any] = []  # the code lives as long as its engine does


@cache
def platform() -> str:
    """Return all that decides a kernel's code, besides its source and its types."""
    import llvmlite
    from llvmlite import binding as llvm

    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    settings = sorted(one for one in os.environ.items() if _SETTING.match(one[0]))
    versions = (_numba_folder() / "_version.py").read_bytes(), llvmlite.__version__, np.__version__, EXTENSION_SUFFIXES
    return repr((llvm.get_process_triple(), llvm.get_host_cpu_name(), features, settings, versions, sys.hexversion))


def extract(compiled: Any) -> bytes:
    """Return what ``load`` takes, from one of a dispatcher's overloads.

    Raises LookupError unless ``load`` would link every name just as numba has.
    """
    from llvmlite import binding as llvm

    library, description = compiled.library, compiled.fndesc
    module = library._final_module
    needed = [one.name for one in (*module.functions, *module.global_variables) if one.is_declaration]
    needed = [name for name in needed if not name.startswith("llvm.")]
    if library.has_dynamic_globals or any(_address(name) != llvm.address_of_symbol(name) for name in needed):
        raise LookupError(description.qualname)
    # LLVM adds calls of its own, as to ``exp``. Left to itself on Windows, it might find them in another C library.
    code = library._get_compiled_object()
    needed += [name for name, at in _helpers().items() if name.encode() in code and at == llvm.address_of_symbol(name)]
    entry, environment = description.llvm_cpython_wrapper_name, compiled.target_context.get_env_name(description)
    return pickle.dumps((code, sorted(set(needed)), entry, environment, compiled.environment.consts))


def load(stored: bytes) -> Callable[..., Any]:
    """Return the kernel. It does not check the types of its arguments."""
    from llvmlite import binding as llvm

    code, needed, entry, environment_name, constants = pickle.loads(stored)
    for name in needed:
        llvm.add_symbol(name, _address(name))
    # An engine each, since two processes may have given one name to different helpers.
    engine = llvm.create_mcjit_compiler(blank := llvm.parse_assembly(""), _target().create_target_machine(jit=True))
    engine.remove_module(blank)  # compiling even that would take longer than all the rest
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address, slot = engine.get_function_address(entry), engine.get_global_value_address(environment_name)
    if not (address and slot):
        raise LookupError(entry)
    functions = _extension("_dynfunc")
    environment = functions.Environment({})
    environment.consts.extend(constants)
    ctypes.c_void_p.from_address(slot).value = id(environment)
    _linked.append((engine, blank, environment))
    return functions.make_function(sys.modules[__name__], "kernel", "", address, environment, ())


@cache
def _target() -> Any:
    from llvmlite import binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())


def _address(name: str) -> int | None:
    """Of a function or an object that compiled code names. Raises AttributeError if there is none."""
    return _helpers().get(name) or ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value


@cache
def _helpers() -> dict[str, int]:
    runtime, general = _extension("core.runtime._nrt_python"), _extension("_helperlib").c_helpers
    if "numba" not in sys.modules:
        runtime.memsys_use_cpython_allocator()  # as numba will, if it is imported while a kernel runs
    return {
        **general,  # C's own mathematics
        **{f"numba_{name}": at for name, at in (general | _extension("_dynfunc").c_helpers).items()},
        **{name if name.startswith("_") else f"NRT_{name}": at for name, at in runtime.c_helpers.items()},
        **{f"PyExc_{name}": id(one) for name, one in vars(builtins).items() if isinstance(one, type)},
        "_Py_NoneStruct": id(None),
    }


@cache
def _extension(name: str) -> Any:
    """Load one of numba's C modules, but not the package around it."""
    if loaded := sys.modules.get(full_name := f"numba.{name}"):
        return loaded
    spec: Any = PathFinder.find_spec(full_name, [str(_numba_folder().joinpath(*name.split(".")[:-1]))])
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    if "numba" not in sys.modules:
        sys.modules.pop(full_name, None)  # so that numba's own import binds it. Python does not set it up twice.
    return module


def _numba_folder() -> Path:
    spec: Any = find_spec("numba")
    return Path(spec.origin).parent
