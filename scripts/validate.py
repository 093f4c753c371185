"""Repeat the papers, print the comparison, and write it into docs/validation.md.

Name some of `PARTS` to do only those. Every run starts from an empty cache, so the figures are the present code's.
"""

import importlib
import os
import re
import sys
import tempfile

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from scripts.validation.common import ROOT
from scripts.validation.rows import as_markdown

PARTS = (
    "mathon",
    "errors",
    "lee_chang",
    "lmto",
    "stacks",
    "kkr",
    "kkr_defaults",
    "interfaces",
    "defaults",
    "dilute",
    "kudrnovsky",
    "alloy_magnets",
    "riedel",
    "grotheer",
)
PAGE = ROOT / "docs" / "validation.md"


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="iec-validate-") as cache:
        os.environ["IEC_CACHE_DIR"] = cache
        for part in sys.argv[1:] or PARTS:
            table = as_markdown(importlib.import_module(f"scripts.validation.{part}").rows())
            print(f"{part}\n{table}\n", flush=True)
            before, _, after = re.split(f"(?s)(?<=<!-- {part} -->)(.*?)(?=<!-- end -->)", PAGE.read_text("utf-8"))
            PAGE.write_text(f"{before}\n{table}\n{after}", "utf-8")


if __name__ == "__main__":
    main()
