"""A copy of the variables that a user's function reads, which shows in microseconds whether any has changed.

JAX freezes those variables into a trace, and never looks at them again. A snapshot follows globals, closures, defaults,
containers and the attributes of the user's own modules and objects. It cannot see a file that the function opens.
"""

import dataclasses
import functools
import site
import sys
import sysconfig
import types

import numpy as np

from jaxseir.xla.identity import LIBRARIES, PLAIN_DATA, cell_values

_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


def snapshot(value: object) -> list[object]:
    """Return a list that equals a later one only if nothing that it follows from `value` has changed."""
    found: list[object] = []
    # The values are held here, so that none that is made on the way can take the address of another.
    met: dict[int, tuple[int, object]] = {}
    waiting = [value]
    while waiting:
        if isinstance(value := waiting.pop(), PLAIN_DATA):
            found += type(value), value
        elif id(value) in met:
            found.append(met[id(value)][0])
        else:
            met[id(value)] = len(met), value
            own, parts = _opened(value)
            found.append((own, len(parts)))
            waiting += parts
    return found


def _opened(value: object) -> tuple[object, list[object]]:
    """Return what stands for a value itself, and the values that it leads to."""
    kind = type(value)
    if isinstance(value, tuple | list) and kind in (tuple, list):
        return kind, list(value)
    if isinstance(value, dict):
        return kind, [*value, *value.values()]
    if isinstance(value, set | frozenset):
        return frozenset(value), []
    if isinstance(value, np.ndarray | np.generic):
        plain = np.asarray(value)
        return (kind, plain.dtype, plain.shape, plain.tobytes()), list(getattr(value, "__dict__", {}).values())
    if isinstance(value, types.FunctionType) and is_users(value.__globals__.get("__name__") or ""):
        read = [value.__globals__.get(name) for name in _names_in(value.__code__)]
        return value.__code__, [*read, *cell_values(value), value.__defaults__, value.__kwdefaults__, vars(value)]
    if isinstance(value, functools.partial):
        return kind, [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return kind, [value.__func__, value.__self__]
    if isinstance(value, types.ModuleType) and is_users(value.__name__):
        return kind, [{name: each for name, each in vars(value).items() if not name.startswith("__")}]
    if isinstance(value, type):
        return value, [*vars(value).values(), *value.__bases__] if is_users(value.__module__) else []
    if dataclasses.is_dataclass(value):
        return None, [kind, *(getattr(value, field.name, None) for field in dataclasses.fields(value))]
    # Whatever else it holds may be hidden, so it counts as changed if it is replaced.
    itself, attributes = (id(value), value), getattr(value, "__dict__", {})
    if isinstance(value, types.SimpleNamespace) or is_users(kind.__module__):
        return itself, [kind, attributes, *(value if isinstance(value, tuple | list) else ())]
    if kind.__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        return itself, [table.tolist() if (table := value.to_numpy()).dtype == object else table]
    return itself, [attributes.get("__wrapped__")]


@functools.lru_cache(1024)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    inner = [name for each in code.co_consts if isinstance(each, types.CodeType) for name in _names_in(each)]
    return tuple(dict.fromkeys((*code.co_names, *inner)))


def is_users(module: str) -> bool:
    """Return whether the module of this name is a user's own, which may be edited, and not an installed library."""
    if (package := module.partition(".")[0]) in ("jaxseir", *LIBRARIES) or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    return module == "__main__" or not (file and file.startswith(_INSTALLED))
