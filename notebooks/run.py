"""Run the notebooks, and write each with its results as a notebook and as a web page."""

import os
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbconvert import HTMLExporter
from nbconvert.preprocessors import ExecutePreprocessor
from traitlets.config import Config


def main() -> None:
    """Stop at the first cell that fails, with its traceback."""
    available = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.ipynb"))}
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(available)}; all by default")
    parser.add_argument("--size", choices=["tiny", "quick", "paper"], default="quick")
    parser.add_argument("--output", type=Path, default=Path("output/notebooks"))
    options = parser.parse_args()
    if unknown := set(options.names) - set(available):
        parser.error(f"there is no notebook {min(unknown)!r}: choose from {', '.join(available)}")

    os.environ["NOTEBOOK_SIZE"] = options.size
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.names or available:
        print(f"Running {name}", flush=True)
        notebook = nbformat.read(available[name], as_version=4)
        with TemporaryDirectory() as folder:
            # Private files in place of network ports.
            config = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
            executor = ExecutePreprocessor(config=config, timeout=None, coalesce_streams=True)
            executor.preprocess(notebook, {"metadata": {"path": options.output}})
        nbformat.write(notebook, options.output / f"{name}.ipynb")
        page, _ = HTMLExporter().from_notebook_node(notebook)
        (options.output / f"{name}.html").write_text(page, encoding="utf-8")
    print(f"The results are in {options.output}/")


if __name__ == "__main__":
    main()
