"""MkDocs hooks that turn pages written for a code host into a site that needs no network.

They make the README the home page, give a page to each source file that the manual links to, and render formulas
as MathML.
"""

import html
import logging
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LANGUAGES = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".cff": "yaml", ".toml": "toml"}
# Code is matched too, so that anything in it that looks like a link is passed over.
CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\[(?P<text>[^\[\]]*)\]\((?P<path>[^)#:\s]+)(?P<anchor>#[^)]*)?\)", re.S)
FORMULA = re.compile(r'<(?P<tag>span|div) class="arithmatex">\s*\\[(\[](?P<latex>.*?)\\[)\]]\s*</(?P=tag)>', re.S)


log = logging.getLogger("mkdocs.hooks")  # A warning here fails a strict build.


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that come from outside `docs/`."""
    for name, uri in ROOT_PAGES.items():
        files.append(File.generated(config, uri, abs_src_path=str(ROOT / name)))
    for path in sorted({path for file in files.documentation_pages() for path in linked_sources(file)}):
        code = (ROOT / path).read_text(encoding="utf-8")
        listing = f"---\nsearch:\n  exclude: true\n---\n# `{path}`\n\n````{LANGUAGES.get(Path(path).suffix, 'text')}\n"
        content = f"{listing}{code}\n````\n"
        files.append(File.generated(config, site_uri(path), content=content, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point each link at its target's place in the site. A link to a folder becomes plain text."""
    if page.file.abs_src_path is None:
        return markdown

    def moved(link: re.Match[str]) -> str:
        if link["path"] is None:
            return link[0]
        path = repository_path(page.file, link["path"])
        if (ROOT / path).is_dir():
            return link["text"]
        uri = posixpath.relpath(site_uri(path), posixpath.dirname(page.file.src_uri) or ".")
        return f"[{link['text']}]({uri}{link['anchor'] or ''})"

    return CODE_OR_LINK.sub(moved, markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Replace each formula by MathML, which browsers draw without a script."""

    def rendered(formula: re.Match[str]) -> str:
        latex = html.unescape(formula["latex"]).strip()
        mathml = to_mathml(latex, "block" if formula["tag"] == "div" else "inline")
        for command in re.findall(r"\\[^<]*", mathml):
            log.warning("%s: the formula %s has the unknown command %s", page.file.src_uri, latex, command)
        return f'<{formula["tag"]} class="formula">{mathml}</{formula["tag"]}>'

    return FORMULA.sub(rendered, content)


def to_mathml(latex: str, display: str) -> str:
    """Convert a formula, working around what latex2mathml cannot read or sets badly."""
    latex = latex.replace(r"\arg\min", r"\operatorname{argmin}")
    latex = re.sub(r"\\[bB]ig(?=\\)", "", latex)  # It cannot enlarge a delimiter that is itself a command.
    mathml = convert(latex, display=display)
    mathml = mathml.replace("<mi>log</mi>", '<mo lspace="0.1em" rspace="0.17em">log</mo>')
    # The two bars of a norm or an absolute value would otherwise be stretched to different heights.
    return re.sub(r"<mo[^>]*>(&#x02016;|&#x0007C;)</mo>", r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', mathml)


def linked_sources(file: File) -> Iterator[str]:
    """Yield the files of the repository that a page links to, and that are not otherwise in the site."""
    for link in CODE_OR_LINK.finditer(file.content_string):
        if link["path"] is not None:
            path = repository_path(file, link["path"])
            if site_uri(path).startswith("source/") and (ROOT / path).is_file():
                yield path


def repository_path(file: File, link: str) -> str:
    """Return the path from the repository's root to the target of a relative `link` in a page."""
    folder = "" if file.src_uri in ROOT_PAGES.values() else posixpath.join("docs", posixpath.dirname(file.src_uri))
    return posixpath.normpath(posixpath.join(folder, link))


def site_uri(path: str) -> str:
    """Return the name that a file of the repository has among the site's sources."""
    if path.startswith("docs/") and not path.startswith("docs/tools/"):
        return path.removeprefix("docs/")
    return ROOT_PAGES.get(path, f"source/{path.lstrip('.')}.md")
