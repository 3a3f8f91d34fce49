"""Hooks for the build of the manual."""

import json
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Show the changelog, which lies beside the README, as a page."""
    text = Path(config.config_file_path).with_name("CHANGELOG.md").read_text("utf-8")
    files.append(File.generated(config, "changelog.md", content=text.replace("](docs/", "](")))
    return files


def on_page_content(html: str, **_: object) -> str:
    """Correct two things that the converters get wrong."""
    # A bar in a table's cell must be escaped, and within code the backslash would be shown.
    html = re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), html)
    # Arguments that share an entry would all get the first one's default. The signature has them.
    return re.sub(r", default:\s+<code>.*?</code>\s*\)", ")", html)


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
