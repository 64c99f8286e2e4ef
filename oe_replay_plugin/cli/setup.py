"""`oe-replay setup`: write the script and the signal chain for the Open Ephys GUI."""

import argparse
from pathlib import Path

from python_processor.checks import cautions, playable_recording, trial_pipeline
from python_processor.environment import GUI_PYTHON, python_home, python_version
from python_processor.writing import CHAIN, SCRIPT, refuse_edited, write_node

from ..config import load_config
from ..live.node import load_model_or_collect


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="where to write, and where the GUI records")
    add("--config", type=Path, required=True, metavar="TOML")
    add("--model", type=Path, required=True, metavar="MODEL.npz")
    add("--recording", type=Path, metavar="INPUT", help="play this in place of a live source")
    add("--collect", action="store_true", help="until the model exists, only collect data")
    add("--force", action="store_true", help="replace a script or a chain that was edited")


def run(args: argparse.Namespace) -> None:
    refuse_edited(args.folder, args.force)
    config = load_config(args.config)
    model = load_model_or_collect(args.model, args.collect)
    recording = playable_recording(args.recording, config) if args.recording else None
    print("Checking and compiling the node; the first time takes up to a minute.", flush=True)
    pipeline = trial_pipeline(config, model, recording)
    write_node(args.folder, args.config, args.model, recording, args.collect)

    print(f"Wrote {args.folder / SCRIPT} and {args.folder / CHAIN}")
    print("In the GUI, choose File > Open and that signal chain, then press Play.")
    print(f"If the GUI asks for the Python Home, it is {python_home()}")
    if recording is None:
        print(
            "The chain's source is the Acquisition Board. For other hardware, drag its plugin in "
            "and delete the board. Give it the channels that the config describes, then press "
            "Reload in the Python Processor."
        )
    notes = cautions(pipeline.config, playback=recording is not None)
    if model is None:
        notes.append(f"The node only collects data until {args.model} exists and you Reload.")
    if python_version() != GUI_PYTHON:
        notes.append(
            f"This is Python {python_version()}, and the published Python Processor needs "
            f"{GUI_PYTHON}. Run setup in Python {GUI_PYTHON}, or use `oe-replay run`."
        )
    for note in notes:
        print(f"Note: {note}")
