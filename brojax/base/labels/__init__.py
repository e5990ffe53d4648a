"""Arrays from pandas and xarray, whose axes have names.

`convert` turns them into `Labelled` arrays, `align` puts those in one order, and `calls` hands them
to users' functions. Neither library is imported until a user asks for one of its objects.
"""

from brojax.base.labels import arithmetic
from brojax.base.labels.align import (
    aligned,
    alike,
    check_by_position,
    matched,
    order_of,
    require_one_order,
    rows_in_one_order,
)
from brojax.base.labels.calls import call
from brojax.base.labels.convert import adopt, is_foreign, unwrapped
from brojax.base.labels.labelled import Labelled, bare, is_labelled

arithmetic.add_operators()

__all__ = [
    "Labelled",
    "adopt",
    "aligned",
    "alike",
    "bare",
    "call",
    "check_by_position",
    "is_foreign",
    "is_labelled",
    "matched",
    "order_of",
    "require_one_order",
    "rows_in_one_order",
    "unwrapped",
]
