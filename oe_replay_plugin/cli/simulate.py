"""`oe-replay simulate`: write a simulated recording, its config and its truth."""

import argparse
from pathlib import Path

from sim_stream import session
from sim_stream._faults import KINDS, Fault, parse_fault
from sim_stream.maze import MAZES
from sim_stream.settings import AnimalSettings

from ..errors import ReplayError, counted
from .options import given


def configure(parser: argparse.ArgumentParser) -> None:
    usual = AnimalSettings()
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="where to write")
    add("--seconds", type=float, metavar="S", help=f"default {usual.seconds:g}; 600 with --paper")
    add_animal(parser)
    add("--paper", action="store_true", help="write the paper's simulation as a features file")
    add("--force", action="store_true", help="replace an earlier simulation in DIR")


def add_animal(parser: argparse.ArgumentParser) -> None:
    usual, add = AnimalSettings(), parser.add_argument
    add("--seed", type=int, metavar="N", help=f"default {usual.seed}")
    add("--tetrodes", type=int, metavar="N", help=f"1 to 96; default {usual.tetrodes}")
    add("--track", type=str.lower, choices=list(MAZES), help=f"default {usual.track}")
    kinds = "; ".join(f"{kind}: {meaning}" for kind, meaning in KINDS.items())
    add("--fault", action="append", metavar="KIND[@START[-STOP]]", help=f"a bad day. {kinds}")


def _faults(args: argparse.Namespace) -> tuple[Fault, ...]:
    return tuple(map(parse_fault, getattr(args, "fault", None) or ()))


def run(args: argparse.Namespace) -> None:
    chosen = given(args, "seconds", "seed", "tetrodes", "track")
    faults = _faults(args)
    if args.paper:
        if given(args, "tetrodes", "track") or faults:
            raise ReplayError(
                "The paper's simulation always has 9 tetrodes and a linear track. "
                "Leave out --tetrodes and --track, or --paper."
                + " It takes no --fault either."
                * bool(faults)
            )
        events = session.write_paper_simulation(args.folder, force=args.force, **chosen).events
        written = [session.FEATURES, session.TRUTH]
    else:
        settings = AnimalSettings(**chosen, faults=faults)
        events = session.write_simulation(args.folder, settings, args.force, progress=True).events
        written = [session.RECORDING, session.CONFIG, session.TRUTH, session.TRUTH_DETAILS]
    print(f"Simulated {counted(len(events), 'event')}, and wrote:")
    for name in written:
        print(f"  {args.folder / name}")
