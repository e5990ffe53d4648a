"""Taking in other libraries' arrays: their labels are kept, and no whole number wraps.

pandas and xarray objects are recognized by their attributes, so that neither need be imported.
"""

from typing import Any

import jax
import numpy as np

from brojax.base.labels.labelled import Names, PyTree, with_labels


def is_foreign(value: object) -> bool:
    """Whether the value is a pandas Series or DataFrame, or an xarray DataArray."""
    kind = type(value)
    return hasattr(kind, "to_numpy") and (hasattr(kind, "axes") or hasattr(kind, "dims"))


def is_pandas(value: object) -> bool:
    """Whether the value is a pandas Series or DataFrame."""
    return hasattr(type(value), "iloc")


def unwrapped(value: PyTree) -> PyTree:
    """A leaf as real numbers, if it has whole ones that JAX's integer type cannot hold."""
    if not isinstance(value, int | np.ndarray | np.integer):
        return value
    array = np.asarray(value)
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(int))
    # JAX keeps uint32 as it is, and raw random keys have that type.
    may_wrap = isinstance(value, int) or (array.dtype.kind in "iu" and array.dtype != np.uint32)
    if may_wrap and array.size and (int(array.min()) < limits.min or int(array.max()) > limits.max):
        return float(value) if isinstance(value, int) else array.astype(float)
    return value


def adopt(tree: PyTree, leading: int = 0) -> PyTree:
    """The tree with foreign arrays as `Labelled` or plain ones. `leading` axes lose their names."""

    def converted(value: Any) -> PyTree:
        if hasattr(type(value), "data_vars"):  # An xarray Dataset.
            return {str(name): converted(part) for name, part in value.data_vars.items()}
        if not is_foreign(value):
            return unwrapped(value)
        array = unwrapped(_numbers(value))
        axes = map(value.indexes.get, value.dims) if hasattr(type(value), "dims") else value.axes
        return with_labels(array, [_names(axis) for axis in list(axes)[leading:]])

    return jax.tree.map(converted, tree)


def _numbers(foreign: Any) -> np.ndarray:
    array = foreign.to_numpy()
    if array.dtype.kind in "mM":
        raise TypeError(
            "Times and durations have no unit here. Make them numbers, as with "
            "durations / pd.Timedelta(minutes=1)."
        )
    try:
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        raise TypeError(
            f"This {type(foreign).__name__} holds text or gaps. Pass only columns of numbers."
        ) from None


def _names(index: Any) -> Names | None:
    """The labels of a pandas index, or None if they are only the positions 0, 1, 2, …"""
    labels = () if index is None else index.tolist()
    names = tuple(label if isinstance(label, str | int) else str(label) for label in labels)
    return None if names == tuple(range(len(names))) else names
