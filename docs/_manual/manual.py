"""What the manual adds to Sphinx: the reference, offline mathematics, and links into the clone."""

import inspect
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging

import pymc_iot as iot

TOPICS = {
    "tables": "Reading files",
    "model": "Models",
    "sampling": "Sampling and saving",
    "analysis": "Analysis",
    "reporting": "Plots and reports",
    "ops": "Ops for your own models",
    "errors": "Errors and warnings",
}
_MATHML = LatexToMathML(allow_unreliable_rendering=True, fancy_error=False)


def public_objects(module: Any = iot, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each public function and class, under the name that follows ``iot.``."""
    for name in module.__all__:
        found = getattr(module, name)
        if inspect.ismodule(found):
            yield from public_objects(found, f"{prefix}{name}.")
        else:
            yield prefix + name, found


def _entry(name: str, found: Any) -> str:
    module, _, last = f"pymc_iot.{name}".rpartition(".")
    if not inspect.isclass(found):
        directive = f"autofunction:: {last}"
    elif issubclass(found, Exception):
        directive = f"autoexception:: {last}\n   :show-inheritance:"
    else:
        # Only a class that is made to be subclassed has methods that its users need.
        extended = inspect.isabstract(found) or found.__name__ in ("Cost", "Noise")
        directive = f"autoclass:: {last}" + "\n   :members:\n   :member-order: bysource" * extended
    return f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {module}\n\n.. {directive}\n"


def write_reference(app: Sphinx) -> None:
    """A page for each public name, and the tables that reference.md includes."""
    folder = Path(app.confdir) / "generated"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    by_topic: dict[str, list[str]] = {topic: [] for topic in TOPICS.values()}
    for name, found in public_objects():
        by_topic.setdefault(TOPICS.get(found.__module__.split(".")[1], "Other"), []).append(name)
        (folder / f"pymc_iot.{name}.rst").write_text(_entry(name, found), encoding="utf-8")
    tables = (
        f"## {topic}\n\n```{{eval-rst}}\n.. currentmodule:: pymc_iot\n\n.. autosummary::\n"
        "   :toctree: generated\n   :signatures: none\n\n"
        + "".join(f"   {name}\n" for name in names)
        + "```\n"
        for topic, names in by_topic.items()
    )
    (folder / "names.inc").write_text("\n".join(tables), encoding="utf-8")


def list_other_pages(app: Sphinx, docname: str, source: list[str]) -> None:
    """A page that the index does not place is a how-to guide."""
    if docname == app.config.root_doc:
        pages = {page.stem for page in Path(app.confdir).glob("*.md")}
        others = sorted(pages - {"index", *source[0].splitlines()})
        source[0] = source[0].replace("<every other page>", "\n".join(others))


def write_mathml(writer: Any, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    try:
        mathml = _MATHML.convert_with_local_state(node.astext(), displaystyle=block)
    except LatexError as error:
        logging.getLogger(__name__).warning(f"{node.astext()}: {error}", location=node)
    else:
        writer.body.append(f'<div class="math">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def unlink_folders(app: Sphinx, doctree: nodes.document) -> None:
    """A link to one of the clone's folders has no page to lead to, so it becomes its text."""
    page = Path(app.env.doc2path(app.env.docname))
    for link in list(doctree.findall(lambda x: getattr(x, "tagname", "") == "pending_xref")):
        target = link["reftarget"]
        if link["reftype"] == "myst" and target and (page.parent / target).is_dir():
            link.replace_self(link.children)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", write_reference)
    app.connect("source-read", list_other_pages)
    app.connect("doctree-read", unlink_folders)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    return {"parallel_read_safe": True}
