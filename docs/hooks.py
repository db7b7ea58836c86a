"""Hooks for mkdocs: add the files outside docs/ that its pages link to, and show doctests as code."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
OUTSIDE = ("CHANGELOG.md", "CONTRIBUTING.md", "examples/*.ipynb", "timeloom/bundled*/README.md")


def on_files(files, config):
    for pattern in OUTSIDE:
        for path in ROOT.glob(pattern):
            files.append(File(str(path.relative_to(ROOT)), ROOT, config.site_dir, config.use_directory_urls))


def on_page_markdown(markdown, page, **_):
    """In the site, docs/ and the repository's root are one folder."""
    if Path(page.file.src_dir) != ROOT:
        return markdown.replace("](../", "](")
    return re.sub(r"\]\(((?:\.\./)*)docs/", r"](\1", markdown)


class FenceDoctests(griffe.Extension):
    """Markdown would take ">>>" for three nested quotations."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            doctest = re.compile(r"^( +)>>> .*(?:\n\1.+)*", re.MULTILINE)
            obj.docstring.value = doctest.sub(r"\1```pycon\n\g<0>\n\1```", obj.docstring.value)
