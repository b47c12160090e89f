"""`shellflash demo`."""

from types import SimpleNamespace

from ..report.paper_demo import paper_demo
from ..report.saving import check_outputs, save_figure


def run(flags: SimpleNamespace) -> int:
    check_outputs([flags.output])
    table, figure = paper_demo(flags.seed)
    save_figure(flags.output, figure)
    print(f"{table.text()}\n\nPlot: {flags.output}")
    return 0
