"""Draw the bundled examples, and write the manual's gallery: python scripts/gallery.py"""

import tempfile
from pathlib import Path

from PIL import Image

import obstacle
from obstacle.problem import example_names, example_title

DOCS = Path(__file__).resolve().parents[1] / "docs"
OPENING = """# Gallery

These are the bundled examples. `obstacle solve NAME --plot` draws one, and
`obstacle examples NAME > mine.toml` gives you its problem file to change.
Orange marks contact with a lower obstacle, and yellow with an upper one.
"""


def main() -> None:
    sections = [OPENING]
    for name in example_names():
        with tempfile.TemporaryDirectory() as folder:
            obstacle.solve(obstacle.load(name)).plot(path := Path(folder, "solution.png"))
            picture = Image.open(path).convert("RGB")
        picture.thumbnail((1000, 460), Image.Resampling.LANCZOS)
        picture.quantize(255, Image.Quantize.MAXCOVERAGE).save(
            DOCS / "images" / "examples" / f"{name}.png", optimize=True
        )
        title = example_title(name)
        sections.append(f"## `{name}`\n\n{title}.\n\n![{name}](images/examples/{name}.png)\n")
    (DOCS / "gallery.md").write_text("\n".join(sections), encoding="utf-8")


if __name__ == "__main__":
    main()
