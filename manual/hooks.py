"""MkDocs hooks: the pages that lie outside docs/, and the reference of the public modules."""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parent.parent
_MOVED = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_MOVED |= {"checkpoints/README.md": "zoo.md", "LICENSE": "licence.md"}
_EXAMPLES = ("examples/*.py", "examples/plugin/*.toml", "examples/plugin/tdenet_example/*.py")


def _listing(path: Path) -> str:
    return f"## {path.relative_to(_ROOT)}\n\n```{path.suffix[1:]}\n{path.read_text()}```\n\n"


def _public_names() -> dict[str, list[str]]:
    """By module, from the list that pins them."""
    pinned = (_ROOT / "tests/formats/interface.txt").read_text().splitlines()
    names = {line for line in pinned if re.fullmatch(r"tdenet\.[\w.]+", line)}
    modules: dict[str, list[str]] = {}
    for name in sorted(names, key=str.lower):
        if (parent := name.rpartition(".")[0]) not in names:
            modules.setdefault(parent, []).append(name)
    return modules


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {page: (_ROOT / source).read_text() for source, page in _MOVED.items()}
    examples = (path for pattern in _EXAMPLES for path in sorted(_ROOT.glob(pattern)))
    pages["examples.md"] = "# Examples\n\n" + "".join(map(_listing, examples))
    for module, names in _public_names().items():
        pages[f"api/{module}.md"] = f"# {module}\n\n" + "".join(f"::: {n}\n" for n in names)
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """The links work in the repository. Here they are pointed at the site's pages."""
    sources = {moved: source for source, moved in _MOVED.items()}
    folder = Path(sources.get(page.file.src_uri, "docs/page")).parent

    def relink(link: re.Match[str]) -> str:
        target = Path(os.path.normpath(folder / link[1])).as_posix()
        if target.startswith("examples/"):
            return f"](examples.md#{re.sub(r'[/.]', '', target)}"
        return f"]({_MOVED.get(target, target.removeprefix('docs/'))}"

    return re.sub(r"\]\((?!https?:)([\w./-]+)(?=[#)])", relink, markdown)
