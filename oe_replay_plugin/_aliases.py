"""Keeps every released import path and name working, from the table in `_aliases.toml`."""

import functools
import importlib
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from pathlib import Path
from pkgutil import resolve_name
from types import FunctionType, ModuleType
from typing import Any

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_PACKAGES = ("oe_replay_plugin", "python_processor", "sim_stream")


@functools.cache
def aliases() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def lazy_package(package: str, homes: Mapping[str, str]) -> tuple[Callable[..., Any], ...]:
    """`__getattr__` and `__dir__` for a package whose public names are in these modules."""

    def look_up(name: str) -> Any:
        if name in homes:
            return getattr(importlib.import_module(homes[name], package), name)
        return _submodule(package, name)

    return look_up, lambda: sorted({*vars(sys.modules[package]), *homes})


def _submodule(package: str, name: str) -> ModuleType:
    if f"{package}.{name}" not in aliases()["modules"]:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")


class _ReleasedModule(ModuleType):
    """Holds nothing itself. Reading or patching a name reaches the module that has it now."""

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            own = [] if self.__name__ in _packages() else [n for n in dir(self) if n[0] != "_"]
            return getattr(_homes(self)[0], name, own)
        if name == "__file__":
            return _homes(self)[0].__file__
        if not (place := _place(self, name)):
            return _submodule(self.__name__, name)
        found = getattr(*place)
        first = aliases()["first_parameters"].get(f"{self.__name__}:{name}")
        return _with_first_parameter(found, first) if first else found

    def __setattr__(self, name: str, value: Any) -> None:
        if place := _place(self, name):
            setattr(*place, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        """`mock.patch` deletes a name and then sets it again, so its home must not forget it."""
        if _place(self, name):
            vars(self).setdefault("_deleted", {})[name] = _place(self, name)
            delattr(*self._deleted[name])
        else:
            super().__delattr__(name)

    def __dir__(self) -> list[str]:
        renamed = aliases()["names"].get(self.__name__, ())
        return sorted({*renamed, *(name for home in _homes(self) for name in vars(home))})


def _packages() -> set[str]:
    return {name.rpartition(".")[0] for name in aliases()["modules"]}


def _homes(module: ModuleType) -> list[ModuleType]:
    return [importlib.import_module(name) for name in aliases()["modules"][module.__name__].split()]


def _place(module: ModuleType, name: str) -> tuple[Any, str] | None:
    """The module that holds a released name, and what it is called there."""
    if name.startswith("__") or f"{module.__name__}.{name}" in aliases()["modules"]:
        return None
    if target := aliases()["names"].get(module.__name__, {}).get(name):
        home, _, today = target.partition(":")
        return resolve_name(home), today
    homes = ((home, name) for home in _homes(module) if name in vars(home))
    return next(homes, vars(module).get("_deleted", {}).get(name))


@functools.cache
def _with_first_parameter(function: FunctionType, name: str) -> FunctionType:
    """A copy of real-time code. Unlike a wrapper, it can still be called from a kernel."""
    code = function.__code__.replace(co_varnames=(name, *function.__code__.co_varnames[1:]))
    inner = resolve_name("oe_replay_plugin._native.compiling:inner")
    return inner(FunctionType(code, function.__globals__, argdefs=function.__defaults__))


class _Finder:
    """It comes first, so that a folder which an upgrade left behind cannot hide an alias."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PACKAGES) or "._" in name or name not in aliases()["modules"]:
            return None
        return ModuleSpec(name, self, is_package=name in _packages())  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _ReleasedModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        module.__doc__ = _homes(module)[0].__doc__


def install() -> None:
    sys.meta_path.insert(0, _Finder())
