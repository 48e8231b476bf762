"""MkDocs hooks that make the repository's links work in the site, and check the API reference.

The pages link by paths in the repository, as a git host needs. The site holds only docs/, so the
README and all other files that the pages link to are added to it, and the links are redirected.
"""

import logging
import posixpath
import re
from pathlib import Path
from types import ModuleType

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import trrbml

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")
"""This matches the path of an inline link. An address has a colon, and so does not match."""

log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README, and each file outside docs/ that can be reached from a page."""
    waiting, seen = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")], set()
    while waiting:
        path = waiting.pop()
        if path in seen:
            continue
        seen.add(path)
        if not path.is_relative_to(ROOT / "docs"):
            files.append(File.generated(config, _place_in_site(path), abs_src_path=str(path)))
        if path.suffix == ".md":
            links = LINK.findall(path.read_text(encoding="utf-8"))
            waiting += filter(None, (_target(path, link) for link in links))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Redirect a page's links. One that leads nowhere stays as it is, for MkDocs to report."""

    def redirect(link: re.Match[str]) -> str:
        target = _target(Path(page.file.abs_src_path).resolve(), link[0])
        if target is None:
            return link[0]
        return posixpath.relpath(_place_in_site(target), posixpath.dirname(page.file.src_uri))

    if page.file.src_uri == "reference.md":
        listed = re.findall(r"^::: trrbml\.(\S+)", markdown, re.MULTILINE)
        for name in sorted(_public_names().difference(listed)):
            log.warning("reference.md lacks the public name trrbml.%s", name)
    return LINK.sub(redirect, markdown)


def _target(page: Path, link: str) -> Path | None:
    """Return the repository's file that a link leads to. A folder stands for its README."""
    path = (page.parent / link).resolve()
    path = path / "README.md" if path.is_dir() else path
    return path if path.is_file() and path.is_relative_to(ROOT) else None


def _place_in_site(path: Path) -> str:
    place = path.relative_to(ROOT).as_posix()
    return "index.md" if place == "README.md" else place.removeprefix("docs/")


def _public_names() -> set[str]:
    names = set()
    for name in trrbml.__all__:
        if isinstance(value := getattr(trrbml, name), ModuleType):
            names.update(f"{name}.{member}" for member in value.__all__)
        else:
            names.add(name)
    return names
