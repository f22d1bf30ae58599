import inspect
import re

import pytest

from docs import build_api

PUBLIC = dict(build_api.public_objects())


def test_the_page_is_current():
    page = build_api.PAGE.read_text(encoding="utf-8")
    assert page == build_api.render(), "docs/api.md is stale. Run: python docs/build_api.py"


def test_every_link_in_the_index_has_its_heading():
    page = build_api.render()
    anchors = [x.lower().replace(".", "") for x in re.findall(r"^### (.+)$", page, re.MULTILINE)]
    assert re.findall(r"\]\(#(.+?)\)", page) == anchors
    assert len(set(anchors)) == len(PUBLIC)
    assert {"build_model", "ops.emd"} <= PUBLIC.keys()


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_and_argument_is_documented(name):
    found = PUBLIC[name]
    assert found.__doc__
    if not (inspect.isclass(found) and issubclass(found, Exception)):
        words = set(re.findall(r"\w+", found.__doc__))
        assert set(inspect.signature(found).parameters) <= words


def test_a_docstring_becomes_markdown():
    docstring = """Scale a * b by ``c * d``.

    Parameters
    ----------
    a, b : float, optional
        The first,
        and the second.
    **options

    Examples
    --------
    >>> 2 * 3
    6
    """
    assert build_api.as_markdown(inspect.cleandoc(docstring)).split("\n\n") == [
        r"Scale a \* b by `c * d`.",
        "**Parameters**",
        "- `a, b` (float, optional): The first, and the second.\n- `**options`",
        "**Examples**",
        "```pycon\n>>> 2 * 3\n6\n```",
    ]
