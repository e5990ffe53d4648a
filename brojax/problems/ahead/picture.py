"""Recent sales, and the coming days' orders within their range of demand."""

from typing import TYPE_CHECKING

import numpy as np

from brojax import plots
from brojax.base.text import counted, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from brojax.problems.ahead.orders import Orders

_PANELS = 12
_RECENT = 35  # Five weeks show a weekday pattern, and leave room for the coming days.


def draw(orders: "Orders", figure: "Figure | None") -> "Figure":
    """A panel for each item, or for those whose orders cost the most."""
    import matplotlib.pyplot as plt
    from matplotlib import dates

    history, days = orders.history, len(orders.dates)
    outlay = np.sum(orders.x * history.prices[:, -days:, 0], 1)
    shown = np.sort(np.argsort(-outlay, kind="stable")[:_PANELS])
    across = 2 if len(shown) > 3 else 1
    down = -(-len(shown) // across)
    figure = plt.figure() if figure is None else figure
    figure.set(layout_engine="constrained", size_inches=(5 + 4 * across, 1.6 + 2.2 * down))
    recent = min(max(_RECENT, 2 * days), history.sold.shape[1])
    past = orders.dates[0] + np.arange(-recent, 0)
    edges = orders.dates[0] + np.timedelta64(12, "h") * np.arange(-1, 2 * days, 2)
    for place, item in enumerate(shown, 1):
        ax = figure.add_subplot(down, across, place)
        ax.plot(past, history.sold[item, -recent:], ".-", color="0.35", lw=1, label="sales")
        low, high = (np.append(end[item], end[item, -1]) for end in (orders.low, orders.high))
        ax.fill_between(
            edges, low, high, step="post", alpha=0.25, lw=0, label="demand, on 8 days in 10"
        )
        ax.plot(orders.dates, orders.x[item], "o", color="C3", ms=5, clip_on=False, label="order")
        locator = dates.WeekdayLocator(dates.MO, interval=(recent + days) // 56 + 1)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.DateFormatter("%a\n%d %b"))
        if recent + days < 14:
            ax.xaxis.set_major_locator(dates.DayLocator())
        ax.set_ylim(bottom=0)
        ax.set_ylabel("units a day")
        ax.set_title(printable(orders.items[item])[:60], size="medium", **plots.AS_TEXT)
    title = f"Orders for {orders.dates[0]}"
    if days > 1:
        title += f" to {orders.dates[-1]}"
    if len(shown) < len(outlay):
        title += f": the {len(shown)} largest of {counted(len(outlay), 'item')}, by cost"
    figure.suptitle(title, weight="bold")
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure
