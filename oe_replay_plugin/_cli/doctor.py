"""`oe-replay doctor`: check what would otherwise fail in the GUI."""

import argparse
from pathlib import Path

from oe_replay_plugin._errors import ReplayError
from python_processor._doctor.diagnosis import diagnose

_LABELS = {"ok": "ok", "warning": "WARN", "failure": "FAIL"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", type=Path, metavar="TOML")
    add("--model", type=Path, metavar="MODEL.npz")
    add("--recording", type=Path, metavar="INPUT", help="one that the File Reader is to play")
    add("--buffer-ms", type=float, default=23.2, metavar="MS", help="the GUI's; default 23.2")


def run(args: argparse.Namespace) -> int:
    if not 0.1 <= args.buffer_ms <= 1000:
        raise ReplayError(f"--buffer-ms is {args.buffer_ms:g}. Give 0.1 to 1000 milliseconds.")
    print("Checking; the first time, compiling takes up to a minute.", flush=True)
    failed = False
    for level, topic, text in diagnose(args.config, args.model, args.recording, args.buffer_ms):
        print(f"{_LABELS[level]:<5} {topic + ':':<13}{text}", flush=True)
        failed |= level == "failure"
    print("Mend what failed, and run this again." if failed else "Nothing failed.")
    return int(failed)
