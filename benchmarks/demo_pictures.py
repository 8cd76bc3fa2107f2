"""Run the demos, and renew the small pictures of demos/README.md."""

import argparse
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

DEMOS = Path(__file__).resolve().parents[1] / "demos"
#: The `--cells` that the page states, where they are not the demo's own.
CELLS = {"blast": 40, "cylinder": 36, "harris_sheet": 32, "turbulence": 16}
DENSITY_OF_OVERVIEW = (0, 0.03, 0.5, 0.515)
#: The panel to keep: its left, top, right and bottom, as shares of the whole picture.
PANELS = {
    "atmosphere": (0.5, 0, 1, 1),
    "blast": DENSITY_OF_OVERVIEW,
    "brio_wu": (0, 0, 0.328, 1),
    "cylinder": DENSITY_OF_OVERVIEW,
    "hall_reconnection": (0, 0, 0.67, 1),
    "harris_sheet": (0.04, 0, 0.652, 1),
    "hartmann": (0, 0, 0.5, 1),
    "jet": (0, 0, 0.5, 1),
    "kelvin_helmholtz": (0, 0, 0.49, 1),
    "orszag_tang": DENSITY_OF_OVERVIEW,
    "sausage": (0.675, 0, 1, 1),
    "shock_cloud": (0.333, 0, 0.667, 0.5),
}


def shrink(name: str, folder: Path) -> None:
    """From the picture that a demo has left in a folder."""
    stem = f"blast_{CELLS[name]}" if name == "blast" else name
    with Image.open(folder / f"{stem}.png") as whole:
        shares = zip(PANELS.get(name, (0, 0, 1, 1)), whole.size * 2, strict=True)
        left, top, right, bottom = (share * pixels for share, pixels in shares)
        panel = whole.convert("RGB").crop((left, top, right, bottom))
    panel.thumbnail((400, 400), Image.Resampling.LANCZOS)
    panel.quantize().save(DEMOS / "pictures" / f"{name}.png", optimize=True)


def main() -> None:
    """Of the demos named on the command line, or of all."""
    names = sorted(path.stem for path in DEMOS.glob("*.py") if path.stem != "options")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}")
    chosen = parser.parse_args().names
    if unknown := set(chosen) - set(names):
        parser.error(f"there is no demo {min(unknown)!r}: choose from {', '.join(names)}")
    for name in chosen or names:
        flags = ["--cells", str(CELLS[name])] if name in CELLS else []
        with TemporaryDirectory() as folder:
            command = [sys.executable, str(DEMOS / f"{name}.py"), *flags, "--output", folder]
            subprocess.run(command, check=True)
            shrink(name, Path(folder))


if __name__ == "__main__":
    main()
