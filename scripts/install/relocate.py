"""usage: relocate.py DISTRIBUTION

A cached wheel has the paths of the .venv that built it, which may be gone by now.
"""

import re
import subprocess
import sys
from importlib.metadata import files
from pathlib import Path


def moved(text: str) -> str:
    return re.sub(r"/[^:=\n]*?/\.venv(?=/)", lambda _: sys.prefix, text)


for file in files(sys.argv[1]) or []:
    path = Path(file.locate())
    if path.name == "petsc.cfg":
        path.write_text(moved(path.read_text()))
    elif path.suffix == ".so" and path.read_bytes().startswith(b"\x7fELF"):  # not a linker script
        old = subprocess.check_output(["patchelf", "--print-rpath", path], text=True).strip()
        if moved(old) != old:
            subprocess.run(
                ["patchelf", "--force-rpath", "--set-rpath", moved(old), path], check=True
            )
