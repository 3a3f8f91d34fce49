"""Hooks for the build of the manual."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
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
