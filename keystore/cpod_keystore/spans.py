"""Working out the run of destroyed generations for which a store can sign. No I/O."""

from collections.abc import Callable

from cpod_keystore.archive import DestroyedKey
from cpod_keystore.protocol.formats import Manifest, Receipt, Span


def span_of_one(manifest: Manifest, receipt: Receipt) -> Span:
    """The span that covers only this generation."""
    return Span(
        first=manifest.generation,
        previous=manifest.previous,
        media=(receipt.medium,),
        approved=receipt.roster is not None,
    )


def extend_span(key: DestroyedKey, find: Callable[[int, str], DestroyedKey | None]) -> list[DestroyedKey]:
    """Joins a key's span to those before it, as far back as they go.

    `find` looks for a destroyed key by its generation and its manifest's digest. Returns the keys whose
    spans were joined, each with its longest span, oldest first and so ending with `key`. If those spans are
    saved, the next call takes one step for each generation that has been destroyed since.
    """
    run = [key]
    while previous := run[-1].span.previous:
        earlier = find(run[-1].span.first - 1, previous)
        if earlier is None or _shape(earlier.manifest) != _shape(key.manifest):
            break
        run.append(earlier)
    joined = [run.pop()]
    for later in reversed(run):
        joined.append(later.model_copy(update={"span": _join(joined[-1].span, later.span)}))
    return joined


def _join(earlier: Span, later: Span) -> Span:
    return Span(
        first=earlier.first,
        previous=earlier.previous,
        media=tuple(sorted({*earlier.media, *later.media})),
        approved=earlier.approved and later.approved,
    )


def _shape(manifest: Manifest) -> object:
    """What the generations of one span have in common."""
    stores = {(place.store, place.public_key, place.zone) for place in manifest.placements}
    return manifest.policy_id, manifest.policy, manifest.algorithm, manifest.k, manifest.n, stores
