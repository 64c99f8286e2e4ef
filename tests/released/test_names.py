"""A program written against a release must keep working: its names, arguments and flags stay.

tests/stored/released_names.txt holds what `python -m tests.released.test_names` printed in each
release. Add what is new at a release, and never write it afresh.
"""

import enum
import importlib
import inspect
from inspect import Parameter, Signature

import pytest

from oe_replay_plugin import ReplayError, cli
from tests.helpers.paths import STORED

NAMES = STORED / "released_names.txt"
PACKAGES = ("oe_replay_plugin", "python_processor", "sim_stream")
BY_PLACE = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def look_up(module, name):
    """A field that has only an annotation counts too."""
    owner, _, member = name.partition(".")
    found = getattr(module, owner)
    if not member:
        return found
    is_field = any(member in inspect.get_annotations(base) for base in found.__mro__)
    return None if is_field else getattr(found, member)


def parameters(function):
    """As they stand after `lambda`, with ... for each default; None if there is no signature."""
    if isinstance(function, enum.EnumMeta):  # its signature is Python's own
        return None
    try:
        found = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except (TypeError, ValueError):
        return None
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in found
    ]
    return str(Signature(bare))[1:-1].replace("Ellipsis", "...")


def names_of(module):
    """The public names, and the public members of those that are classes."""
    for name in getattr(module, "__all__", ()):
        found = getattr(module, name)
        members = [*vars(found), *inspect.get_annotations(found)] if inspect.isclass(found) else []
        for path in (name, *(f"{name}.{m}" for m in dict.fromkeys(members) if m[0] != "_")):
            listed = parameters(look_up(module, path))
            yield path if listed is None else f"{path}({listed})"


def flags_of(command):
    """Facts about the arguments. Only those that end in "required" can break an old call."""
    (commands,) = cli.build_parser(command)._subparsers._group_actions
    actions = commands.choices[command]._actions
    places = [action for action in actions if not action.option_strings]
    for action in actions:
        for name in action.option_strings or [f"argument {places.index(action) + 1}"]:
            yield name + " VALUE" * (action.nargs != 0)
            yield from (f"{name} {choice}" for choice in action.choices or ())
            yield from [f"{name} required"] * action.required


def still_takes(old, new):
    """Whether every call that fits the parameters `old` means the same to `new`."""
    before, now = (inspect.signature(eval(f"lambda {text}: 0")).parameters for text in (old, new))
    for place, was in enumerate(before.values()):
        if was.kind in VARIADIC:
            kept = any(p.kind == was.kind for p in now.values())
        else:
            kept = was.name in now and now[was.name].kind in (was.kind, BY_PLACE[1])
            kept = kept and (was.kind not in BY_PLACE or list(now).index(was.name) == place)
        if not kept:
            return False
    required = [n for n, p in now.items() if p.default is p.empty and p.kind not in VARIADIC]
    return all(name in before and before[name].default is Parameter.empty for name in required)


def broken_names(module, lines):
    for line in lines:
        name, bracket, old = line.removesuffix(")").partition("(")
        try:
            new = parameters(look_up(module, name))
        except AttributeError:
            yield f"{module.__name__}.{name} is gone"
        else:
            if bracket and (new is None or not still_takes(old, new)):
                yield f"{module.__name__}.{line} now takes ({new})"


def broken_flags(command, lines):
    now = set(flags_of(command))
    for fact in sorted(now.symmetric_difference(lines)):
        if (fact in now) == fact.endswith(" required"):
            yield f"oe-replay {command}: '{fact}' is {'new' if fact in now else 'gone'}"


def test_released_names_arguments_and_flags_stay():
    broken, unchecked = [], []
    for block in NAMES.read_text(encoding="utf-8").split("\n\n"):
        heading, *lines = block.splitlines()
        try:
            if heading.startswith("oe-replay "):
                broken += broken_flags(heading.split()[1], lines)
            else:
                broken += broken_names(importlib.import_module(heading), lines)
        except ReplayError:
            unchecked.append(heading)
    assert not broken, "\n".join(broken)
    if unchecked:
        pytest.skip(f"all else is kept, but an extra is needed to check {', '.join(unchecked)}")


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a, b=..., c=..., *, d=...", True),
        ("a=..., b=..., d=..., **more", True),
        ("a, b, *, d=...", False),
        ("a, c=..., b=..., *, d=...", False),
        ("a, *, b=..., d=...", False),
        ("a, b=...", False),
        ("a, b=..., *, d=..., e", False),
        ("a, /, b=..., *, d=...", False),
    ],
)
def test_the_check_tells_a_break_from_an_addition(new, fits):
    assert still_takes("a, b=..., *, d=...", new) == fits


def test_the_check_sees_what_is_gone_or_newly_required():
    assert len(list(broken_names(cli, ["main(argv=...)", "main(words)", "mane"]))) == 2
    lines = [fact for fact in flags_of("export") if fact != "-o required"]
    assert len(list(broken_flags("export", [*lines, "--quiet"]))) == 2


if __name__ == "__main__":
    blocks = [[f"oe-replay {command}", *flags_of(command)] for command in cli.COMMANDS]
    blocks += [[name, *names_of(importlib.import_module(name))] for name in PACKAGES]
    print("\n\n".join(map("\n".join, blocks)))
