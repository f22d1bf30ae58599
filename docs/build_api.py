"""Write docs/api.md from the docstrings of the public names: `python docs/build_api.py`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from textwrap import dedent, indent
from typing import Any

import pymc_iot as iot

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """\
# API reference

Every public name, as `iot.name` after `import pymc_iot as iot`. This page is built from the
docstrings by `python docs/build_api.py`, so make changes there.
"""
TOPICS = {
    "tables": "Reading files",
    "model": "Models",
    "sampling": "Sampling and saving",
    "analysis": "Analysis",
    "reporting": "Plots and reports",
    "ops": "Ops for your own models",
    "errors": "Errors and warnings",
}
LISTS = {"Parameters", "Returns", "Yields", "Raises", "Warns", "Attributes", "See Also"}
HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


def public_objects(module: Any = iot, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name in module.__all__:
        found = getattr(module, name)
        if inspect.ismodule(found):
            yield from public_objects(found, f"{prefix}{name}.")
        else:
            yield prefix + name, found


def prose(text: str) -> str:
    """Docstring text as Markdown: code stays code, and the rest cannot be taken for markup."""
    parts = re.split(r"`{1,2}([^`]+)`{1,2}", text)
    parts[::2] = [re.sub(r"([*<|]|(?<!\w)_|_(?!\w))", r"\\\1", part) for part in parts[::2]]
    parts[1::2] = [f"`{part}`" for part in parts[1::2]]
    return "".join(parts)


def _paragraph(text: str) -> str:
    """Part of an entry's description, which may be a list of its own."""
    return as_list(text) if "\n " in text else prose(" ".join(text.split()))


def as_list(text: str) -> str:
    """NumPy-style entries, each a line with an indented description, as bullets."""
    bullets = []
    for entry in re.split(r"\n(?=\S)", text):
        head, _, description = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        bullet = f"- {prose(name) if '`' in name else f'`{name}`'}" + (
            f" ({prose(kind)})" if kind else ""
        )
        paragraphs = [_paragraph(x) for x in dedent(description).split("\n\n") if x.strip()]
        if paragraphs:
            bullet += ": " + indent("\n\n".join(paragraphs), "  ").lstrip()
        bullets.append(bullet)
    return "\n".join(bullets)


def as_markdown(docstring: str) -> str:
    opening, *sections = HEADING.split(docstring)
    blocks = [prose(opening.strip())]
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        text = dedent(text).strip()
        if title == "Examples":
            body = f"```pycon\n{text}\n```"
        else:
            body = as_list(text) if title in LISTS else prose(text)
        blocks += [f"**{title}**", body]
    return "\n\n".join(blocks)


def call(name: str, found: Any) -> str:
    """How it is called. The types are left to the docstring, which gives them in words."""
    if inspect.isclass(found) and issubclass(found, Exception):
        return f"class {name}({found.__base__.__name__})"
    parameters = inspect.signature(found).parameters.values()
    plain = inspect.Signature([x.replace(annotation=x.empty) for x in parameters])
    one_line = f"iot.{name}{plain}"
    if len(one_line) <= 100:
        return one_line
    arguments = re.sub(r", (?=\*|\w+(?:[=,]|$))", ",\n    ", str(plain)[1:-1])
    return f"iot.{name}(\n    {arguments},\n)"


def render() -> str:
    by_topic: dict[str, dict[str, Any]] = {topic: {} for topic in TOPICS.values()}
    for name, found in public_objects():
        by_topic[TOPICS[found.__module__.split(".")[1]]][name] = found
    index, entries = ["| topic | names |", "|---|---|"], []
    for topic, objects in by_topic.items():
        links = (f"[`{name}`](#{name.lower().replace('.', '')})" for name in objects)
        index.append(f"| {topic} | {', '.join(links)} |")
        entries.append(f"## {topic}")
        for name, found in objects.items():
            entries += [
                f"### {name}",
                f"```python\n{call(name, found)}\n```",
                as_markdown(inspect.cleandoc(found.__doc__ or "")),
            ]
    return "\n\n".join([INTRODUCTION.strip(), "\n".join(index), *entries]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
