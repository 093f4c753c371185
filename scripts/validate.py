"""Repeat the papers, print the comparison, and write it into docs/validation.md.

Name some of `PAPERS` to do only those. Results are kept in out/validation; delete that to compute afresh.
"""

import importlib
import re
import sys

from scripts.validation.common import ROOT

PAPERS = ("mathon", "lee_chang", "lmto", "kudrnovsky", "riedel", "grotheer")
PAGE = ROOT / "docs" / "validation.md"


def main() -> None:
    for paper in sys.argv[1:] or PAPERS:
        lines = ["| Quantity | Reference | `iec` | |", "|---|---|---|---|"]
        for row in importlib.import_module(f"scripts.validation.{paper}").rows():
            verdict = "" if row.met is None else "met" if row.met else "**missed**"
            cells = (cell.replace("|", "\\|") for cell in (row.quantity, row.reference, row.ours, verdict))
            lines.append(f"| {' | '.join(cells)} |")
        table = "\n".join(lines)
        print(f"{paper}\n{table}\n", flush=True)
        before, _, after = re.split(f"(?s)(?<=<!-- {paper} -->)(.*?)(?=<!-- end -->)", PAGE.read_text("utf-8"))
        PAGE.write_text(f"{before}\n{table}\n{after}", "utf-8")


if __name__ == "__main__":
    main()
