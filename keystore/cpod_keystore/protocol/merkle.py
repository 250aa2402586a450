"""The Merkle tree of RFC 6962, with its inclusion and consistency proofs."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce

HASH_BYTES = 32


def leaf_hash(entry: bytes) -> bytes:
    return hashlib.sha256(b"\x00" + entry).digest()


def root_of(leaf_hashes: Iterable[bytes]) -> bytes:
    return Frontier().root_with(leaf_hashes)


class Frontier:
    """The right edge of a tree, which is all that it takes to add leaves and to work out the root.

    `peaks` are the roots of the tree's largest complete subtrees, from left to right.
    """

    def __init__(self, size: int = 0, peaks: Iterable[bytes] = ()) -> None:
        self.size = size
        self._peaks = list(peaks)

    def append(self, leaf: bytes) -> bytes:
        """Adds a leaf hash. Returns its *nodes*: the roots of all complete subtrees that end with it, joined.

        The first is the leaf hash itself. A leaf's nodes never change, and there are two on average.
        """
        nodes = node = leaf
        self.size += 1
        for _ in range(_last_subtree(self.size)[0]):
            node = _node(self._peaks.pop(), node)
            nodes += node
        self._peaks.append(node)
        return nodes

    def root_with(self, leaf_hashes: Iterable[bytes] = ()) -> bytes:
        """The root that the tree would have with these further leaves."""
        grown = Frontier(self.size, self._peaks)
        for leaf in leaf_hashes:
            grown.append(leaf)
        return _join(grown._peaks)


class StoredTree:
    """The tree of a log's first `size` entries, whose root and proofs take a logarithmic number of reads.

    `nodes_at` gives what `Frontier.append` returned for the entry at a position.
    """

    def __init__(self, size: int, nodes_at: Callable[[int], bytes]) -> None:
        self.size = size
        self._nodes_at = nodes_at

    @cached_property
    def root(self) -> bytes:
        return _join(self._peaks(0, self.size))

    def prefix(self, size: int) -> "StoredTree":
        """The tree as it was at an earlier size."""
        if not 0 <= size <= self.size:
            raise ValueError("the tree never had that size")
        return StoredTree(size, self._nodes_at)

    def leaf(self, position: int) -> bytes:
        return self._nodes_at(position)[:HASH_BYTES]

    def frontier(self) -> Frontier:
        return Frontier(self.size, self._peaks(0, self.size))

    def path(self, position: int) -> list[bytes]:
        """The hashes that lead from an entry to the root, lowest first."""
        return self._siblings(position, 0)

    def consistency(self, earlier_size: int) -> list[bytes]:
        """The hashes that show that this tree extends its first `earlier_size` entries."""
        if earlier_size in (0, self.size):
            return []
        height, index = _last_subtree(earlier_size)
        start = self._peaks(index << height, earlier_size) if index else []
        return start + self._siblings(index, height)

    def _siblings(self, index: int, height: int) -> list[bytes]:
        found = []
        while 1 << height < self.size:
            if (start := (index ^ 1) << height) < self.size:
                found.append(_join(self._peaks(start, min(start + (1 << height), self.size))))
            index, height = index // 2, height + 1
        return found

    def _peaks(self, start: int, end: int) -> list[bytes]:
        """The roots of the largest complete subtrees of the entries under one node, from left to right."""
        peaks: list[bytes] = []
        while end > start:
            height = _last_subtree(end - start)[0]
            peaks.insert(0, self._nodes_at(end - 1)[height * HASH_BYTES : (height + 1) * HASH_BYTES])
            end -= 1 << height
        return peaks


class MerkleTree(StoredTree):
    """A tree in memory, built from all of a log's leaf hashes."""

    def __init__(self, leaf_hashes: Iterable[bytes]) -> None:
        nodes = list(map(Frontier().append, leaf_hashes))
        super().__init__(len(nodes), nodes.__getitem__)


def is_leaf_included(leaf: bytes, position: int, path: Sequence[bytes], size: int, root: bytes) -> bool:
    """Whether `path` shows that this leaf hash is at `position` in the tree of this size and root."""
    roots = _climb(leaf, position, size - 1, path) if 0 <= position < size else None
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


def _join(peaks: Sequence[bytes]) -> bytes:
    """The root above complete subtrees that get smaller from left to right."""
    if not peaks:
        return hashlib.sha256().digest()
    return reduce(lambda right, left: _node(left, right), reversed(peaks))


def _node(left: bytes, right: bytes) -> bytes:
    return hashlib.sha256(b"\x01" + left + right).digest()
