"""Every relative link in the manual leads to a file, and every anchor to a heading."""

import re
from collections import Counter

from tests.support.paths import DOCS, ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.M | re.S)


def links(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", text) if not re.match(r"[a-z]+:", link)]


def anchors(page):
    """As GitHub names them: a repeated heading gets -1, -2 and so on."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.M)
    counts = Counter(re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings)
    return {f"{name}-{n}" if n else name for name, count in counts.items() for n in range(count)}


def broken(page):
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


def test_every_link_resolves():
    assert [f"{page.name}: {link}" for page in PAGES for link in broken(page)] == []


def test_the_index_lists_every_page():
    index = DOCS / "index.md"
    listed = {DOCS / link.partition("#")[0] for link in links(index)}
    assert set(DOCS.rglob("*.md")) - listed == {index}
    assert "docs/index.md" in links(ROOT / "README.md")


def test_a_missing_file_or_heading_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `cpod.yaml` file\n```\n# Comment\n[a](code.md)\n```\n"
        "[b](#the-cpodyaml-file) [`c`](gone.md) [d](page.md#comment) [e](https://example.com)\n"
    )
    assert list(broken(page)) == ["gone.md", "page.md#comment"]
