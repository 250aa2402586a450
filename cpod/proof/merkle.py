"""The Merkle tree of RFC 6962, with its inclusion proofs."""

import hashlib
from collections.abc import Iterable, Sequence


class Tree:
    def __init__(self, entries: Iterable[bytes]) -> None:
        # Pairing from the left and carrying an odd node up gives the tree that the RFC defines recursively.
        level = [_leaf(entry) for entry in entries]
        self.size = len(level)
        self._levels = [level]
        while len(level) > 1:
            carried = level[-1:] if len(level) % 2 else []
            level = [_node(*level[at : at + 2]) for at in range(0, len(level) - 1, 2)] + carried
            self._levels.append(level)
        self.root = level[0] if level else hashlib.sha256().digest()

    def path(self, position: int) -> list[bytes]:
        """The hashes that lead from an entry to the root, lowest first."""
        siblings = ((level, (position >> height) ^ 1) for height, level in enumerate(self._levels))
        return [level[sibling] for level, sibling in siblings if sibling < len(level)]


def is_included(entry: bytes, position: int, path: Sequence[bytes], size: int, root: bytes) -> bool:
    if not 0 <= position < size:
        return False
    node, last, rest = _leaf(entry), size - 1, list(path)
    while last:
        if position ^ 1 <= last:
            if not rest:
                return False
            sibling = rest.pop(0)
            node = _node(sibling, node) if position % 2 else _node(node, sibling)
        position, last = position // 2, last // 2
    return not rest and node == root


def _leaf(entry: bytes) -> bytes:
    return hashlib.sha256(b"\x00" + entry).digest()


def _node(left: bytes, right: bytes) -> bytes:
    return hashlib.sha256(b"\x01" + left + right).digest()
