"""The examples in the README and the manual run."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import jaxneuro as jn
from jaxneuro.files.sweep import read_sweep

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, code in re.findall(r"```(python|toml)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            Path("a.toml").write_text(code)
            read_sweep(Path("a.toml")).analysis()
    plt.close("all")
    assert [link for link in re.findall(r"\]\((?!https:)([^)#]+)", text) if not (page.parent / link).exists()] == []


def test_every_public_name_and_model_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in jn.__all__ if not getattr(jn, name).__doc__] == []
    assert [name for name in jn.models.BY_NAME if f"`{name}`" not in manual] == []


def test_the_gallery_shows_every_sweep_as_it_is_now():
    assert runpy.run_path(str(ROOT / "scripts" / "gallery.py"))["page"]() == (ROOT / "docs" / "gallery.md").read_text(
        "utf-8"
    )


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert any("image/png" in out.get("data", ()) for cell in notebook.cells for out in cell.get("outputs", ()))
