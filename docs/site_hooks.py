"""MkDocs hooks that let the same Markdown serve the repository and the site."""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent
OUTSIDE_PAGES = {
    DOCS.parent / "README.md": "index.md",
    DOCS.parent / "CONTRIBUTING.md": "contributing.md",
}
LINK = re.compile(r"(?P<text>!?\[[^\]]*\])\((?P<path>[^)#:\s]+)(?P<anchor>#[^)]*)?\)")


def on_files(files, config):
    for source, name in OUTSIDE_PAGES.items():
        files.append(File.generated(config, name, abs_src_path=str(source)))


def on_page_markdown(markdown, page, config, files):
    """Turn links between files of the repository into links between pages."""

    def relink(link):
        target = (Path(page.file.abs_src_path).parent / link["path"]).resolve()
        if target in OUTSIDE_PAGES:
            target = DOCS / OUTSIDE_PAGES[target]
        elif target.exists() and not target.is_relative_to(DOCS):
            return link["text"].strip("![]")  # source files are not on the site
        path = Path(os.path.relpath(target, (DOCS / page.file.src_uri).parent)).as_posix()
        return f"{link['text']}({path}{link['anchor'] or ''})"

    return LINK.sub(relink, markdown)


def on_post_page(output, page, config):
    """Drop the tooltips in which mkdocstrings names the module that defines a type."""
    return re.sub(r'<span title="mvarray[\w.]*">', "<span>", output)
