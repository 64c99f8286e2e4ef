"""`oe-replay simulate`: write a simulated recording, its config and its truth."""

import argparse
from pathlib import Path

from oe_replay_plugin._errors import counted
from sim_stream._animal.faults import KINDS
from sim_stream._animal.maze import MAZES
from sim_stream._animal.probe.designs import DESIGNS
from sim_stream._animal.settings import CHANGES, USUAL_DRIFT_UM, AnimalSettings
from sim_stream._writing import (
    CONFIG,
    FEATURES,
    RECORDING,
    TRUTH,
    TRUTH_DETAILS,
    simulate,
)

from .options import given


def configure(parser: argparse.ArgumentParser) -> None:
    usual = AnimalSettings()
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="where to write")
    add("--seconds", type=float, metavar="S", help=f"default {usual.seconds:g}; 600 with --paper")
    add_animal(parser)
    add("--probe", type=str.lower, choices=list(DESIGNS), help="a probe in place of the tetrodes")
    moves = f"the tissue moves so far up the probe in an hour; default {USUAL_DRIFT_UM:g}"
    add("--drift-um", type=float, metavar="UM", help=moves)
    add("--paper", action="store_true", help="write the paper's simulation as a features file")
    add("--force", action="store_true", help="replace an earlier simulation in DIR")


def add_animal(parser: argparse.ArgumentParser) -> None:
    usual, add = AnimalSettings(), parser.add_argument
    add("--seed", type=int, metavar="N", help=f"default {usual.seed}")
    add("--tetrodes", type=int, metavar="N", help=f"1 to 96; default {usual.tetrodes}")
    add("--track", type=str.lower, choices=list(MAZES), help=f"default {usual.track}")
    kinds = "; ".join(f"{kind}: {meaning}" for kind, meaning in KINDS.items())
    add("--fault", action="append", metavar="KIND[@START[-STOP]]", help=f"a bad day. {kinds}")
    add("--drift", type=float, metavar="SHARE", help="spike amplitudes change by this in an hour")
    add("--turnover", type=float, metavar="SHARE", help="of the place cells, replaced in an hour")
    add("--remap", dest="remap_s", type=float, metavar="S", help="place fields all change then")
    add(
        "--sleep",
        dest="sleep_s",
        type=float,
        nargs=2,
        metavar=("START", "STOP"),
        help="the animal is in the sleep box between these seconds",
    )


def run(args: argparse.Namespace) -> None:
    chosen = given(args, "seconds", "seed", "tetrodes", "track", "probe", "drift_um", *CHANGES)
    faults = getattr(args, "fault", None) or ()
    events = simulate(
        args.folder, paper=args.paper, faults=faults, force=args.force, progress=True, **chosen
    )
    written = [FEATURES, TRUTH] if args.paper else [RECORDING, CONFIG, TRUTH, TRUTH_DETAILS]
    print(f"Simulated {counted(len(events), 'event')}, and wrote:")
    for name in written:
        print(f"  {args.folder / name}")
