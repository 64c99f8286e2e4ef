"""Progress bars for long work."""

from typing import Any

from tqdm import tqdm


def progress_bar(label: str, total: float, show: bool = True) -> Any:
    """A bar on standard error, to use in a `with` block and to `update`."""
    return tqdm(
        total=total,
        desc=label,
        disable=not show,
        mininterval=0.5,
        leave=False,
        bar_format="{desc}: {percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}",
    )
