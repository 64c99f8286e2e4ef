"""An image of bundles, read back by following its addresses in another block of memory."""

import ctypes

import numpy as np

from oe_replay_plugin._native.bundle import Bundle, Doubles1, Ints2, constant, variable, zeros
from oe_replay_plugin._native.image import make_image


class Leaf(Bundle):
    size: float
    values: Doubles1


class Root(Bundle):
    count: int
    leaf: Leaf
    table: Ints2


def words_at(address, count, kind=ctypes.c_int64):
    return list((kind * count).from_address(int(address)))


def test_every_address_leads_to_a_copy_inside_the_new_memory():
    leaf = Leaf(size=2.5, values=variable([1.0, 2.0, 3.0]))
    table = constant([[leaf.values.ctypes.data, 24]], np.int64)
    root = Root(count=7, leaf=leaf, table=table)
    image = make_image([(root, "count"), (root, "leaf"), (root, "table")], [table])
    memory = zeros(len(image.words), np.int64)
    image.write(memory, memory.ctypes.data)
    leaf.values[:], leaf.size = 0, 0

    count, leaf_address, table_address, *shape = memory[:5]
    assert (count, shape) == (7, [1, 2])
    assert words_at(leaf_address, 1, ctypes.c_double) == [2.5]
    _, values_address, length = words_at(leaf_address, 3)
    assert words_at(values_address, length, ctypes.c_double) == [1, 2, 3]
    assert words_at(table_address, 2) == [values_address, 24]
    offsets = memory[image.pointers] - memory.ctypes.data
    assert offsets.min() > 0 and offsets.max() < memory.nbytes and not (offsets % 64).any()
