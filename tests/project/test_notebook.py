import pytest
from outside_tools import outside_module


@pytest.mark.clusters
def test_training_on_workers_from_a_jupyter_kernel(tmp_path):
    nbclient, nbformat = outside_module("nbclient"), outside_module("nbformat")
    cells = [
        "import daskmaxent\nlines = ['a b c', 'b c a'] * 5",
        "model = daskmaxent.train(lines, 'model', workers=2, progress=True)",
        "print(model.score('a b c') > model.score('c b a'))",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=200)
    assert "Iteration 1" in "".join(output.text for output in notebook.cells[1].outputs)
    assert notebook.cells[2].outputs[0].text == "True\n"
