"""Lists the public API of the published crates from the pages that `cargo doc` wrote.

    listing.py DOC_FOLDER            compares it with the committed listings
    listing.py DOC_FOLDER --update   rewrites them

After a release, a listing may only gain lines.
"""

import difflib
import html
import re
import sys
from collections.abc import Iterator
from pathlib import Path

CRATES = ["mooring", "mooring_conformance", "mooring_core"]
# Other crates' types, whose members are theirs to keep.
FOREIGN = {"Decimal", "Uuid"}

ITEM = re.compile(r'<li><a href="([^"]+)">([^<]+)</a></li>')
DECLARATION = re.compile(r'<pre class="rust item-decl">(.*?)</pre>', re.DOTALL)
# A section of the page, or the signature of an impl (h3) or of one of its members (h4).
PART = re.compile(r'<h2 id="([\w-]+)"|<(h[34]) class="code-header">(.*?)</h[34]>', re.DOTALL)
OWN_MEMBERS = re.compile(r"implementations|(required|provided)-.*")
THREAD_SAFETY = re.compile(r"\b(Send|Sync) for ")


def plain(markup: str) -> str:
    """The text of a signature on one line, however the page wraps it."""
    markup = re.sub(r"<summary.*?</summary>|ⓘ", "", markup).replace("div>", "div> ")
    markup = markup.replace("<div", " <div")
    text = " ".join(html.unescape(re.sub(r"<[^>]+>", "", markup)).split())
    return text.replace("( ", "(").replace(", )", ")").removesuffix(",")


def signatures(page: str) -> Iterator[str]:
    """An item's declaration, its own members, and the traits that it implements."""
    for declaration in DECLARATION.findall(page)[:1]:
        text = plain(declaration)
        # A trait's members have headers of their own.
        yield text.partition(" {")[0] if " trait " in text else text
    section, members = "", []
    for heading, level, markup in PART.findall(page):
        section = heading or section
        text = plain(markup)
        if level == "h4" and OWN_MEMBERS.fullmatch(section):
            members.append(f"{text} (required)" if section.startswith("required") else text)
        elif level == "h3" and (
            section in ("trait-implementations", "foreign-impls")
            or (section == "synthetic-implementations" and THREAD_SAFETY.search(text))
        ):
            members.append(text)
    yield from (f"    {member}" for member in sorted(set(members)))


def listing(crate: Path) -> list[str]:
    """The lines of one crate's listing."""
    index = (crate / "all.html").read_text(encoding="utf-8")
    items = sorted((name, file) for file, name in ITEM.findall(index) if not file.startswith("#"))
    if not items:
        sys.exit(f"{crate}/all.html lists no items")
    lines = []
    for name, file in items:
        lines += ["", f"# {name}"]
        if name not in FOREIGN:
            lines += signatures((crate / file).read_text(encoding="utf-8"))
    return lines[1:]


def main(docs: str, *flags: str) -> int:
    """Gives the exit status."""
    status = 0
    for crate in CRATES:
        file, lines = Path(__file__).with_name(f"{crate}.txt"), listing(Path(docs, crate))
        if "--update" in flags:
            file.write_text("\n".join(lines) + "\n", encoding="utf-8")
        committed = file.read_text(encoding="utf-8").splitlines()
        if committed != lines:
            print(*difflib.unified_diff(committed, lines, str(file), "now", lineterm=""), sep="\n")
            print(f"The public API of {crate} has changed. If it only grew, run `make api`.")
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
