"""Hooks for the build of the manual."""

import json
import re
from pathlib import Path

from griffe import Extension, Object
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_NAMES = r"<b><code>\w+</code></b>(?:, <b><code>\w+</code></b>)*"
_TWO_ALIKE = re.compile(
    rf"<li>\s*(?P<names>{_NAMES})(?P<entry>\s(?:(?!</li>).)*</li>)"
    rf"\s*<li>\s*(?P<next>{_NAMES})(?P=entry)",
    re.DOTALL,
)
# Code, links, headings and tags are matched first, so that words within them are passed over.
_ABBREVIATION = re.compile(
    r"<(pre|code|a|h\d)\b.*?</\1>|<[^>]*>|\b(?P<word>(?:k-?)?[A-Z]{2,}\d?)s?\b", re.DOTALL
)


class PlainTypes(Extension):
    """Keep an argument's type from being read as code, which drops quotes and spaces hyphens."""

    def on_instance(self, *, obj: Object, **_: object) -> None:
        """Reword the types so that they are no Python."""
        if obj.docstring:
            text = re.sub(r" : \{(.*?)\}", r" : one of \1", obj.docstring.value)
            obj.docstring.value = text.replace("array-like", "array\N{NON-BREAKING HYPHEN}like")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Show the changelog, which lies beside the README, as a page."""
    text = Path(config.config_file_path).with_name("CHANGELOG.md").read_text("utf-8")
    files.append(File.generated(config, "changelog.md", content=text.replace("](docs/", "](")))
    return files


def on_page_content(html: str, page: Page, config: MkDocsConfig, **_: object) -> str:
    """Correct what the converters get wrong, and let a picture open at its full size."""
    # A bar in a table's cell must be escaped, and within code the backslash would be shown.
    html = re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), html)
    html = re.sub(r'<img [^>]*src="(.*?)"[^>]*>', r'<a href="\1">\g<0></a>', html)
    if page.url.startswith("api/"):
        glossary = Path(config.docs_dir, "glossary.md").read_text("utf-8")
        html = _link_abbreviations(_join_arguments(html), set(re.findall(r'id="(.*?)"', glossary)))
    return html


def _join_arguments(html: str) -> str:
    """List arguments that share an entry once, without the first one's default."""
    html, joined = re.sub(r", default:\s+<code>.*?</code>\s*\)", ")", html), 1
    while joined:
        html, joined = _TWO_ALIKE.subn(r"<li>\g<names>, \g<next>\g<entry>", html)
    return html


def _link_abbreviations(html: str, anchors: set[str]) -> str:
    """Link the abbreviations in docstrings to the glossary."""

    def link(match: re.Match[str]) -> str:
        anchor = (match["word"] or "").lower()
        known = anchor in anchors
        return f'<a href="../glossary.html#{anchor}">{match[0]}</a>' if known else match[0]

    return _ABBREVIATION.sub(link, html)


@event_priority(-50)  # After the search plugin has written its index.
def on_post_build(config: MkDocsConfig) -> None:
    """Write what search/main.js looks through: the glossary's terms, and each section once."""
    folder = Path(config.site_dir, "search")
    glossary = Path(config.docs_dir, "glossary.md").read_text("utf-8")
    entries = [
        {
            "location": f"glossary.html#{anchor}",
            "title": f"Glossary: {term}",
            "text": re.sub(r"\]\(.*?\)|[\[*`]", "", text),
            "boost": 2,
        }
        for anchor, term, text in re.findall(r'<a id="(.*?)">.*\n\*\*(.*?)\.\*\* (.*)', glossary)
    ]
    sections = json.loads((folder / "search_index.json").read_text("utf-8"))["docs"]
    pages = {each["location"]: each["title"] for each in sections}
    seen = set()  # The models' pages repeat the calls that they share.
    for each in sorted(sections, key=lambda each: not each["location"].startswith("api/SLM")):
        page, _, anchor = each["location"].partition("#")
        if anchor and page != "glossary.html" and each["text"] not in seen:
            seen.add(each["text"])
            title = ": ".join(dict.fromkeys([pages[page], each["title"]]))
            entries.append(each | {"title": title, "boost": 0.5 if "api/" in page else 1})
    (folder / "entries.js").write_text(f"const searchEntries = {json.dumps(entries)};\n", "utf-8")
