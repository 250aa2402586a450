"""Whether everything that the release offered is still offered.

A surface is a dict from an item's name to its properties. The other modules of this folder each describe
one, and the same code describes the release and this checkout. A name is a path of words, so that
`cpod erase --file` belongs to `cpod erase`.
"""


def list_breaks(released, current):
    """What would break a user of the release. Additions and wider limits break nobody."""
    breaks = []
    for name, properties in released.items():
        if name not in current:
            breaks.append(f"{name}: is gone")
            continue
        for key in sorted(properties.keys() | current[name].keys()):
            old, new = properties.get(key), current[name].get(key)
            if not _is_compatible(key, old, new):
                breaks.append(f"{name}: {key} was {old!r}, and is {new!r}")
    for name, properties in current.items():
        if name not in released and properties.get("required") and name.rpartition(" ")[0] in released:
            breaks.append(f"{name}: is new and required")
    return breaks


def _is_compatible(key, old, new):
    match key:
        case "required":
            return old or not new
        case "minimum":
            return new is None or (old is not None and new <= old)
        case "maximum":
            return new is None or (old is not None and new >= old)
        case "choices":
            return new is None or (old is not None and all(choice in new for choice in old))
        case "types" | "labels":
            return set(old or ()) <= set(new or ())
    return old is None or (type(old), old) == (type(new), new)
