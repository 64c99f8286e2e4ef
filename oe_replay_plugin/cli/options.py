"""Arguments that several commands take."""

import argparse
from pathlib import Path
from typing import Any

from ..errors import ReplayError


def add_select(parser: argparse.ArgumentParser) -> None:
    meaning = "one of several recordings: its number or words of its name"
    parser.add_argument("--select", metavar="X", help=meaning)


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of these options that the command line sets."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def check_output(path: Path, example: str, *other_suffixes: str) -> None:
    """Refuse a folder, or a file of another kind than `example`, which --force would destroy."""
    suffix = Path(example).suffix
    if path.suffix.lower() not in (suffix, *other_suffixes) or path.is_dir():
        article = "an" if suffix in (".html", ".nwb") else "a"
        raise ReplayError(f"{path} is not {article} {suffix} file. Give -o one, such as {example}.")
