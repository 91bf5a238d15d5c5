"""Draw the manual's figures again: python docs/figures.py.

Each image of a page shows the figure that the code before it leaves open.
"""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
PARTS = re.compile(r"^```(python|pycon)\n(.*?)^```|^!\[.*?\]\((.*?)\)", re.S | re.M)

for page in (ROOT / "README.md", *ROOT.glob("docs/examples/*.md")):
    names = {"__name__": "__main__"}
    for language, code, image in PARTS.findall(page.read_text("utf-8")):
        if image:
            plt.savefig(page.parent / image, dpi=110, metadata={"Software": None})
            plt.close("all")
        elif language == "pycon":
            exec("".join(x.source for x in doctest.DocTestParser().get_examples(code)), names)
        else:
            exec(code, names)
