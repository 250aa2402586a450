"""A small SVG: cpod beside its rivals, one panel for each kind of work."""

from benchmarks.targets import rounded

_RATE, _TIME = "requests a second; longer is better", "milliseconds; shorter is better"
_PANELS = [
    ("Nothing to protect", _RATE, "unprotected", "{}/per_second", ("cpod", "bare", "peer")),
    ("Single-record read", _RATE, "read", "{}/per_second", ("cpod", "bare", "peer")),
    ("Single-record create", _RATE, "create", "{}/per_second", ("cpod", "bare", "peer")),
    ("Warm page", _TIME, "page", "{}/ms", ("cpod", "bare", "peer")),
    ("Bulk upload", _TIME, "bulk", "{} upload/ms", ("cpod", "tink")),
    ("Bulk download", _TIME, "bulk", "{} download/ms", ("cpod", "tink")),
]
_PANEL_WIDTH, _PANEL_HEIGHT, _BAR_WIDTH = 270, 120, 160


def _panel(title: str, unit: str, bars: dict[str, float]) -> str:
    parts = [f'<text y="24" font-weight="bold">{title}</text><text y="40" fill="#57606a">{unit}</text>']
    for place, (who, value) in enumerate(bars.items()):
        top, width = 50 + 20 * place, max(1, _BAR_WIDTH * value / max(bars.values()))
        colour = "#0969da" if who == "cpod" else "#afb8c1"
        parts.append(
            f'<text y="{top + 12}">{who}</text>'
            f'<rect x="40" y="{top}" width="{width:.1f}" height="15" fill="{colour}"/>'
            f'<text x="{45 + width:.1f}" y="{top + 12}">{rounded(value)}</text>'
        )
    return "".join(parts)


def draw(figures: dict[str, dict[str, float]]) -> str:
    """`figures` is by case. Empty if there is nothing to draw."""
    panels = []
    for title, unit, case, pattern, names in _PANELS:
        found = figures.get(case, {})
        if bars := {who: found[pattern.format(who)] for who in names if pattern.format(who) in found}:
            row, column = divmod(len(panels), 3)
            place = f"translate({16 + column * _PANEL_WIDTH} {row * _PANEL_HEIGHT})"
            panels.append(f'<g transform="{place}">{_panel(title, unit, bars)}</g>\n')
    if not panels:
        return ""
    size = f'width="{3 * _PANEL_WIDTH + 16}" height="{-(-len(panels) // 3) * _PANEL_HEIGHT}"'
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">\n'
        f'<rect width="100%" height="100%" fill="white"/>\n{"".join(panels)}</svg>\n'
    )
