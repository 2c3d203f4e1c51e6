"""Execute a tutorial in an empty folder, and write it with outputs that are fit to commit."""

import sys
import tempfile

import nbformat
from nbclient import NotebookClient


def execute(source: str, target: str) -> None:
    notebook = nbformat.read(source, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # progress bars and others' warnings describe one machine
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, target)


if __name__ == "__main__":
    execute(*sys.argv[1:])
