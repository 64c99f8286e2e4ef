"""Where the tests find files."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
STORED = ROOT / "tests" / "stored"
DATA = ROOT.parent / "shared" / "data"
