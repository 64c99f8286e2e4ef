"""Runs the command line as `python -m oe_replay_plugin`."""

from .cli import main

raise SystemExit(main())
