"""The tutorial's two pictures in the manual: `python experiments/pictures.py RESULT`.

RESULT is the folder that the tutorial's `pifon reconstruct` wrote. This needs Chromium.
"""

import shutil
import sys
from pathlib import Path

from harness import ROOT
from PIL import Image
from playwright.sync_api import sync_playwright

import pifon

IMAGES = ROOT / "docs/images"
# The report's parts, in the order in which docs/report.md numbers them.
PARTS = "#status", "#values", "#warnings + p", "#layers", "#views", "#controls"
NUMBER = """(part, number) => {
    const badge = document.createElement("b");
    badge.textContent = number;
    badge.style = `position: absolute; left: 6px; top: ${part.offsetTop}px; width: 28px;
        line-height: 28px; border-radius: 50%; text-align: center; color: #fff; background: #c21`;
    document.body.append(badge);
}"""


def numbered_report(result: Path, out: Path) -> None:
    """Save the top of a report as a picture, with a number beside each part."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 800}, offline=True)
        page.goto((result / "report.html").resolve().as_uri())
        page.add_style_tag(content="body { margin: 0 10px 0 30px }")
        for number, part in enumerate(PARTS, 1):
            page.locator(part).evaluate(NUMBER, number)
        bottom = page.locator(PARTS[-1]).evaluate("part => part.offsetTop + part.offsetHeight")
        top_part = {"x": 0, "y": 0, "width": 1100, "height": bottom + 10}
        page.screenshot(path=out, full_page=True, clip=top_part)


if __name__ == "__main__":
    result = Path(sys.argv[1])
    numbered_report(result, IMAGES / "report.png")
    figure = pifon.plot(pifon.read(result), region="tumour", window=(0, 2))
    figure.savefig(IMAGES / "tutorial.png", dpi=130)
    for path in IMAGES / "report.png", IMAGES / "tutorial.png":  # a palette halves the size
        Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)
