"""Writing a config as TOML, with the schema's own words as comments."""

import json
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from .reading import parse_config, sections

REPEATED = ("regions", "rules")
_WIDTH = 100
_EXAMPLE_RULES = """\
# Stimulation is off: there is no [[rules]] table. To turn it on, remove the "# " from one of these.
# Give each rule a line that nothing else uses: a camera or sync pulse on it would stimulate too.
#
# Ripple disruption:
# [[rules]]
# name = "disrupt"
# line = {}
# lockout_ms = 200
#
# Its delayed control:
# [[rules]]
# name = "delayed"
# line = {}
# delay_ms = [150, 250]
#
# Every key of a rule:"""


def toml_value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, PurePath):
        value = value.as_posix()
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def default_text(table: str, key: str) -> str:
    """A key's default as TOML, or empty if it has none."""
    field = sections()[table].model_fields[key]
    return "" if field.is_required() or field.default is None else toml_value(field.default)


def plain_config(tables: Mapping[str, Any]) -> str:
    """Only the keys that differ from their defaults."""
    changed = parse_config(tables).model_dump(exclude_defaults=True)
    blocks = [_block(name, one) for name, given in changed.items() for one in _each(name, given)]
    return "\n\n".join(map("\n".join, blocks))


def commented_config(
    tables: Mapping[str, Any],
    reasons: Mapping[str, str],
    introduction: Iterable[str] = (),
    free_lines: Sequence[int] = (),
) -> str:
    """`tables`, and every other key as a comment. Rules are always commented out.

    Args:
        reasons: text to put above a key, by "table.key"; it may have several lines.
        free_lines: TTL lines for the examples of rules.
    """
    lines = [line for paragraph in introduction for line in _comment(paragraph)]
    for name, section in sections().items():
        lines += ["", *_comment(section.__doc__ or "")]
        given = {} if name in REPEATED else tables.get(name, {})
        for one in tables.get(name, ()) if name in REPEATED else ():
            lines += [f"{'# ' * (name == 'rules')}{line}" for line in _block(name, one)] + [""]
        lines += [_EXAMPLE_RULES.format(*free_lines, 8, 7)] * (name == "rules")
        lines.append(f"# [[{name}]]" if name in REPEATED else f"[{name}]")
        for key, field in section.model_fields.items():
            lines += _comment(reasons.get(f"{name}.{key}", ""), "# > ")
            if given.get(key) is None:
                lines.append(f"# {key} = {default_text(name, key) or '...'}  # {field.description}")
            elif len(line := f"{key} = {toml_value(given[key])}") > 60 and key == "electrodes":
                rows = (f"    {toml_value(electrode)}," for electrode in given[key])
                lines += [f"{key} = [  # {field.description}", *rows, "]"]
            elif len(line) > 60 and name == "probe" and key != "name":
                lines += [f"{key} = [  # {field.description}", *packed(given[key]), "]"]
            else:
                lines.append(f"{line}  # {field.description}")
    return "\n".join(lines) + "\n"


def packed(values: Iterable[Any]) -> list[str]:
    """A long list's items, as many to a line as fit."""
    words = " ".join(toml_value(value).replace(" ", "\0") + "," for value in values)
    wrap = textwrap.TextWrapper(_WIDTH, "    ", "    ", break_on_hyphens=False).wrap
    return [line.replace("\0", " ") for line in wrap(words)]


def _each(name: str, given: Any) -> Any:
    return given if name in REPEATED else [given]


def _block(name: str, values: Mapping[str, Any]) -> list[str]:
    keys = (f"{key} = {toml_value(value)}" for key, value in values.items() if value is not None)
    return [f"[[{name}]]" if name in REPEATED else f"[{name}]", *keys]


def _comment(words: str, start: str = "# ") -> list[str]:
    """Whatever the words are, they stay a comment."""
    lines = ("".join(c if c.isprintable() else " " for c in line) for line in words.split("\n"))
    wrap = textwrap.TextWrapper(_WIDTH, start, start, break_on_hyphens=False).wrap
    return [piece for line in lines for piece in wrap(line)]
