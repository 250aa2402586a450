"""The key tree of one page: a seed from which each slot's wrapping key is derived, and can be cut out.

Nodes are numbered as in a heap. The seed is node 1, the children of node n are 2n and 2n + 1, and slot i has
the leaf 1,024 + i. docs/spec/key-tree.md explains the design.
"""

import hmac
import secrets
from collections.abc import Iterable, Mapping
from typing import Self

_DEPTH = 10
LEAVES: int = 2**_DEPTH
NODE_BYTES = 32
_ROOT = 1
_LABEL = b"cpod key tree v1"


class KeyTree:
    """What is left of a page's seed: the highest nodes that have no punctured leaf below them."""

    def __init__(self, nodes: Mapping[int, bytes]) -> None:
        self.nodes = nodes
        # By depth, the last node that was expanded and its children. Neighbouring slots share most of a path.
        self._path: dict[int, tuple[int, tuple[bytes, bytes]]] = {}

    @classmethod
    def from_seed(cls, seed: bytes) -> Self:
        return cls({_ROOT: seed})

    @staticmethod
    def generate_seed() -> bytes:
        return secrets.token_bytes(NODE_BYTES)

    def leaf(self, slot: int) -> bytes | None:
        """The key that wraps a slot, or None if the slot is punctured."""
        return self._node(LEAVES + slot)

    def leaves(self, slots: Iterable[int]) -> dict[int, bytes]:
        """`leaf` for many slots, a level at a time, which is quicker. Punctured slots are left out."""
        levels = [{LEAVES + slot for slot in slots}]
        for _ in range(_DEPTH):
            levels.append({number >> 1 for number in levels[-1]})
        nodes = dict(self.nodes)
        for level in reversed(levels[1:]):
            for number in level:
                if node := nodes.get(number):
                    nodes[2 * number], nodes[2 * number + 1] = _children(node)
        return {number - LEAVES: nodes[number] for number in levels[0] if number in nodes}

    def punctured(self, slots: Iterable[int]) -> Self:
        """A tree that derives every leaf that this one does, except those of these slots."""
        nodes = dict(self.nodes)
        for slot in slots:
            path = [(LEAVES + slot) >> height for height in reversed(range(LEAVES.bit_length()))]
            for number in path:
                if (node := nodes.pop(number, None)) and number < LEAVES:
                    nodes[2 * number], nodes[2 * number + 1] = _children(node)
        return type(self)(nodes)

    def _node(self, number: int) -> bytes | None:
        if number in self.nodes or number == _ROOT:
            return self.nodes.get(number)
        parent, depth = number >> 1, number.bit_length()
        known = self._path.get(depth)
        if known is None or known[0] != parent:
            if (node := self._node(parent)) is None:
                return None
            known = self._path[depth] = parent, _children(node)
        return known[1][number & 1]


def punctured_slots(numbers: Iterable[int]) -> list[int]:
    """The slots that lie below none of these nodes, in order."""
    slots: list[int] = []
    start = 0
    for first, end in [*sorted(map(_slots_below, numbers)), (LEAVES, LEAVES)]:
        slots += range(start, first)
        start = end
    return slots


def _slots_below(number: int) -> tuple[int, int]:
    height = LEAVES.bit_length() - number.bit_length()
    return (number << height) - LEAVES, ((number + 1) << height) - LEAVES


def _children(node: bytes) -> tuple[bytes, bytes]:
    both = hmac.digest(node, _LABEL, "sha512")
    return both[:NODE_BYTES], both[NODE_BYTES:]
