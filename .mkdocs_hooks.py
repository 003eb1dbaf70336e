"""Adds to the site what does not live in docs/: the tutorials with their outputs, and MathJax."""

import base64
import re
from collections.abc import Iterator
from importlib.metadata import distribution
from pathlib import Path

import jupytext
import nbclient
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbformat import NotebookNode

TUTORIALS = Path(__file__).parent / "tutorials"
# One file with its fonts inside, so that the site needs no network.
MATHJAX = "sphinx-mathjax-offline/static/mathjax/tex-svg-full.js"


def on_files(files: Files, config: MkDocsConfig) -> None:
    mathjax = distribution("sphinx-mathjax-offline").locate_file(MATHJAX)
    files.append(File.generated(config, "assets/mathjax.js", abs_src_path=str(mathjax)))
    contents = {"index.md": (TUTORIALS / "README.md").read_bytes()}
    for path in sorted(TUTORIALS.glob("*.py")):
        contents |= render(path, run=not config.extra["skip_tutorial_runs"])
    for name, content in contents.items():
        files.append(File.generated(config, f"tutorials/{name}", content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository. Point those to and from tutorials at their pages."""
    if page.file.src_uri.startswith("tutorials/"):
        return re.sub(r"\]\((\w+)\.py\)", r"](\1.md)", markdown).replace("](../docs/", "](../")
    markdown = markdown.replace("](../tutorials/README.md", "](tutorials/index.md")
    return re.sub(r"\]\(\.\./(tutorials/\w+)\.py\)", r"](\1.md)", markdown)


def render(path: Path, run: bool) -> dict[str, bytes]:
    """Return a tutorial's page and its pictures, by file name."""
    notebook = jupytext.read(path)
    if run:
        nbclient.execute(notebook, cwd=str(path.parent))
    pictures: dict[str, bytes] = {}
    parts = [part for cell in notebook.cells for part in _parts(cell, path.stem, pictures)]
    parts.append(f"To run this page from a clone: `python tutorials/{path.name}`")
    return {f"{path.stem}.md": "\n\n".join(parts).encode(), **pictures}


def _parts(cell: NotebookNode, stem: str, pictures: dict[str, bytes]) -> Iterator[str]:
    """Yield a cell's Markdown, and add what it drew to `pictures`.

    Standard error is left out: it holds progress bars and the builder's own paths.
    """
    if cell.cell_type != "code":
        yield cell.source
        return
    yield f"```python\n{cell.source}\n```"
    if printed := "".join(each.text for each in cell.outputs if each.get("name") == "stdout"):
        yield f'```text title="Output"\n{printed.rstrip()}\n```'
    for output in cell.outputs:
        if png := output.get("data", {}).get("image/png"):
            name = f"{stem}-{len(pictures) + 1}.png"
            pictures[name] = base64.b64decode(png)
            yield f"![The plot that the code above draws]({name})"
