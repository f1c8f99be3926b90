"""The examples in the README and the manual run as they are written, and their links hold."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.commands import accepts

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize("page", ["README.md", "docs/python-api.md"])
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "python"):
        exec(block, {})


def run_commands_of(page, folder):
    """Returns all that they said. The viewer, which never ends, is only parsed."""
    lines, said = "".join(blocks(page, "sh")).splitlines(), ""
    commands = [shlex.split(line, comments=True) for line in lines if not line.startswith("pip")]
    assert len(commands) >= 3
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for command in commands:
        if command[1] == "view":
            assert accepts(shlex.join(command))
            continue
        result = subprocess.run(
            command, cwd=folder, env={**os.environ, "PATH": path}, capture_output=True, text=True
        )
        assert result.returncode == 0 and "warning:" not in result.stderr, result.stderr
        assert "-o" not in command or (folder / command[command.index("-o") + 1]).is_file()
        said += result.stderr
    return said


def test_the_commands_of_the_readme_run_from_any_folder(tmp_path):
    run_commands_of("README.md", tmp_path)


def test_the_tutorial_does_what_it_says(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "scanner.toml").write_text(*blocks("docs/tutorial.md", "toml"))
    said = run_commands_of("docs/tutorial.md", tmp_path)
    assert "axis at cell 98.5" in said and "dead column" in said


def test_the_written_pages_stay_short():
    assert sum(len(page.read_text().split()) for page in PAGES) <= 18_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
