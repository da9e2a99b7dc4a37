import json
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def check_outputs(cells):
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    # A picture stands alone, or leads an answer's HTML.
    assert any("image/png" in json.dumps(output.get("data", {})) for output in outputs)
    assert not [output for output in outputs if "Warning" in "".join(output.get("text", ""))]


@each_notebook
def test_a_notebook_is_stored_with_the_small_outputs_of_one_run(path):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert path.stat().st_size < 600_000
    check_outputs(cells)


@each_notebook
def test_a_notebook_runs_and_draws_without_warnings(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    pytest.importorskip("matplotlib")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    check_outputs(notebook.cells)
