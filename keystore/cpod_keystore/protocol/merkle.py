"""The Merkle tree of RFC 6962, with its inclusion and consistency proofs."""

import hashlib
from collections.abc import Iterable, Sequence


def leaf_hash(entry: bytes) -> bytes:
    return hashlib.sha256(b"\x00" + entry).digest()


def root_of(leaf_hashes: Iterable[bytes]) -> bytes:
    return MerkleTree(leaf_hashes).root


class MerkleTree:
    """A tree built from all of a log's leaf hashes, which gives its root and proofs."""

    def __init__(self, leaf_hashes: Iterable[bytes]) -> None:
        # Pairing from the left and carrying an odd node up gives the tree that the RFC defines recursively.
        level = list(leaf_hashes)
        self.size = len(level)
        self._levels = [level]
        while len(level) > 1:
            carried = level[-1:] if len(level) % 2 else []
            level = [_node(*level[at : at + 2]) for at in range(0, len(level) - 1, 2)] + carried
            self._levels.append(level)
        self.root = level[0] if level else hashlib.sha256().digest()

    def path(self, position: int) -> list[bytes]:
        """The hashes that lead from an entry to the root, lowest first."""
        return self._siblings(position, 0)

    def consistency(self, earlier_size: int) -> list[bytes]:
        """The hashes that show that this tree extends its first `earlier_size` entries."""
        if earlier_size in (0, self.size):
            return []
        height, index = _last_subtree(earlier_size)
        start = [self._levels[height][index]] if index else []
        return start + self._siblings(index, height)

    def _siblings(self, index: int, height: int) -> list[bytes]:
        siblings = ((level, (index >> up) ^ 1) for up, level in enumerate(self._levels[height:]))
        return [level[sibling] for level, sibling in siblings if sibling < len(level)]


def is_included(entry: bytes, position: int, path: Sequence[bytes], size: int, root: bytes) -> bool:
    """Whether `path` shows that the entry is at `position` in the tree of this size and root."""
    roots = _climb(leaf_hash(entry), position, size - 1, path) if 0 <= position < size else None
    return roots is not None and roots[1] == root


def is_consistent(
    earlier_size: int, earlier_root: bytes, path: Sequence[bytes], size: int, root: bytes
) -> bool:
    """Whether `path` shows that the tree of this size and root extends the earlier one."""
    if not 0 < earlier_size < size:
        return not path and (earlier_size, earlier_root) in ((0, root_of([])), (size, root))
    height, index = _last_subtree(earlier_size)
    nodes = list(path) if index else [earlier_root, *path]
    return bool(nodes) and _climb(nodes[0], index, (size - 1) >> height, nodes[1:]) == (earlier_root, root)


def _last_subtree(size: int) -> tuple[int, int]:
    """The height and index of the largest complete subtree that ends at this size."""
    height = (size & -size).bit_length() - 1
    return height, (size >> height) - 1


def _climb(node: bytes, index: int, last: int, path: Sequence[bytes]) -> tuple[bytes, bytes] | None:
    """Follows a path up from the node at `index` of a level whose last index is `last`.

    Returns two roots: that of the tree that ends with this node, and that of the whole tree. Returns None if
    the path has the wrong length.
    """
    prefix, rest = node, list(path)
    while last:
        if index ^ 1 <= last:
            if not rest:
                return None
            sibling = rest.pop(0)
            if index % 2:
                prefix, node = _node(sibling, prefix), _node(sibling, node)
            else:
                node = _node(node, sibling)
        index, last = index // 2, last // 2
    return None if rest else (prefix, node)


def _node(left: bytes, right: bytes) -> bytes:
    return hashlib.sha256(b"\x01" + left + right).digest()
