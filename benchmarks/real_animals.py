"""The default design beside its rivals on public recordings, animal by animal.

    python benchmarks/real_animals.py FOLDER [--only spikes|ripples] [--figure reliability.png]

docs/accuracy.md says which recordings FOLDER may hold, and how each figure is measured. Each model
is fitted with `fit`'s defaults on one stretch and judged on others, with the tuned numbers that
the other animals chose.
"""

import argparse
from pathlib import Path

from animals import reliability, ripples, spikes
from animals.recordings import sessions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--only", choices=("spikes", "ripples"))
    parser.add_argument("--figure", type=Path, help="draw the reliability curves in this file")
    args = parser.parse_args()
    if not args.folder.is_dir():
        parser.error(f"{args.folder} is not a folder")

    def show(tables):
        for title, table in tables:
            lines = [title] if table.empty else [title, table.round(2).to_string()]
            print("", *lines, sep="\n", flush=True)

    if args.only != "ripples":
        models = [(session, spikes.fitted(session)) for session in sessions(args.folder)]
        show(spikes.tables(models))
        curves = reliability.curves(models)
        show(curves.items())
        if args.figure:
            reliability.draw(curves, args.figure)
    if args.only != "spikes":
        show(ripples.tables(args.folder))


if __name__ == "__main__":
    main()
