import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_python_example_runs(tmp_path, monkeypatch, capsys):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    exec(example, {})
    assert "net_cost[CZ->DE]" in capsys.readouterr().out
    assert "Can this fit be trusted?" in (tmp_path / "report.html").read_text()


def test_every_link_between_pages_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([\w./-]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
