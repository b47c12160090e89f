"""`shellflash demo`."""

from ..errors import FlashError
from ..report.paper_demo import paper_demo
from ..report.saving import check_outputs, save_figure
from .call import Call


def run(call: Call) -> int:
    flags = call.flags
    if flags.seed < 0:
        raise FlashError("--seed must not be negative; correct it.")
    check_outputs([flags.output])
    table, figure = paper_demo(flags.seed)
    save_figure(flags.output, figure)
    print(f"{table.text()}\n\nPlot: {flags.output}")
    return 0
