"""Fields of bundles and all that they point to, as one block that works at any address.

One process makes the block. Another then takes it over by copying a few words, with no allocation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .bundle import Bundle, field_words

_LINE_WORDS = 8  # each array starts on a cache line, as those of `zeros` do


class Image(NamedTuple):
    """The words of each field in turn, and then their data. `pointers` index the addresses."""

    words: NDArray[np.int64]
    pointers: NDArray[np.int64]

    def write(self, memory: NDArray[np.int64], address: int) -> None:
        """Into `memory`, for a process that has it at `address`."""
        memory[: len(self.words)] = self.words
        memory[self.pointers] += address


def make_image(fields: Sequence[tuple[Bundle, str]], address_tables: Sequence[Any] = ()) -> Image:
    """`address_tables` are arrays among the fields whose first column has addresses of others."""
    parts: list[NDArray[np.int64]] = []
    starts: dict[int, int] = {}  # the word at which each address's data begin
    pointers: list[int] = []
    size = 0

    def append(data: NDArray[Any]) -> int:
        nonlocal size
        parts.append(np.zeros((data.nbytes // (8 * _LINE_WORDS) + 1) * _LINE_WORDS, np.int64))
        parts[-1].view(np.uint8)[: data.nbytes] = data.reshape(-1).view(np.uint8)
        size += len(parts[-1])
        return size - len(parts[-1])

    def follow(value: Any, pointer: int) -> None:
        if not isinstance(value, Bundle | np.ndarray):
            return
        pointers.append(pointer)
        data = vars(value)["_words"] if isinstance(value, Bundle) else value
        start = starts[data.ctypes.data] = append(data)
        if isinstance(value, Bundle):
            for name, (_, slot) in value._numba_type_.fields.items():
                follow(getattr(value, name), start + slot)
        elif any(value is table for table in address_tables):
            pointers.extend(range(start, start + value.size, value.shape[1]))

    heads = [field_words(bundle, name) for bundle, name in fields]
    append(np.concatenate(heads))
    for (bundle, name), pointer in zip(fields, np.cumsum([0, *map(len, heads)]), strict=False):
        follow(getattr(bundle, name), int(pointer))
    words = np.concatenate(parts)
    words[pointers] = [8 * starts[address] for address in words[pointers].tolist()]
    return Image(words, np.array(pointers))
