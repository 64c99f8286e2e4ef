"""Runs the command line as `python -m oe_replay_plugin`."""

from ._cli import main

raise SystemExit(main())
