"""Tables of other libraries, as a dict of columns or as pandas. None of them is imported."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ...errors import ChanceError


def _is(given: Any, module: str, *kinds: str) -> bool:
    library = sys.modules.get(module)
    return library is not None and isinstance(given, tuple(getattr(library, k) for k in kinds))


def is_series(given: Any) -> bool:
    """Whether it is one column of any of the libraries."""
    return (
        _is(given, "pandas", "Series")
        or _is(given, "polars", "Series")
        or _is(given, "pyarrow", "Array", "ChunkedArray")
        or (_is(given, "xarray", "DataArray") and given.ndim == 1)
    )


def row_labels_of(given: Any) -> Any:
    """The labels of a table's rows, in any container that has some. Else None."""
    if _is(given, "xarray", "DataArray") and given.ndim and given.dims[0] in given.indexes:
        return given.indexes[given.dims[0]]
    given = as_labelled(given)
    if isinstance(given, dict):
        return next((x.index for x in aligned(given).values() if hasattr(x, "iloc")), None)
    if isinstance(given, (list, tuple)):
        names = [row.name for row in given if hasattr(row, "iloc") and row.name is not None]
        return names if names and len(names) == len(given) else None
    return given.index if hasattr(given, "iloc") else None


def as_labelled(given: Any) -> Any:
    """xarray as pandas, and polars or Arrow as a dict of columns. Anything else as it is."""
    if _is(given, "xarray", "Dataset"):
        if len(given.sizes) == 1:
            return given.to_dataframe()[list(given.data_vars)]
        if len(given.data_vars) > 1:
            raise ChanceError(
                f"the Dataset has several variables over the dimensions {list(given.sizes)}. "
                "Give one of its DataArrays, or select along all dimensions but the observations."
            )
        (given,) = given.data_vars.values()
    if _is(given, "xarray", "DataArray"):
        if given.ndim > 2:
            given = given.stack(quantity=given.dims[1:])
        # Without coordinates, pandas would invent labels.
        return given.to_pandas() if given.ndim and given.dims[-1] in given.coords else given.values
    if _is(given, "polars", "DataFrame", "LazyFrame"):
        return {column.name: as_labelled(column) for column in given.lazy().collect().get_columns()}
    if _is(given, "pyarrow", "Table", "RecordBatch"):
        names = given.schema.names
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise ChanceError(f"the table has several columns named '{name}'. Keep one of them.")
        return {name: as_labelled(column) for name, column in zip(names, given.columns)}
    if _is(given, "polars", "Series"):
        return _cells(given.to_list()) if given.dtype.is_nested() else given.to_numpy()
    if _is(given, "pyarrow", "Array", "ChunkedArray"):
        if hasattr(given.type, "value_type") and hasattr(given.type, "index_type"):
            given = given.cast(given.type.value_type)  # A dictionary's gap would become a value.
        return given.to_numpy(zero_copy_only=False)
    if isinstance(given, np.ndarray) and given.dtype.names:
        return {name: given[name] for name in given.dtype.names}
    return given


def _cells(items: list[Any]) -> Any:
    """One for each row, whatever it holds."""
    return np.fromiter(items, object, len(items))


def with_observations_first(given: Any, wanted: Sequence[Hashable] | None) -> Any:
    """An xarray with the dimensions that hold the wanted labels last. xarray has no order."""
    if _is(given, "xarray", "Dataset") and len(given.sizes) > 1 and len(given.data_vars) == 1:
        (given,) = given.data_vars.values()
    if not wanted or not _is(given, "xarray", "DataArray") or given.ndim < 2:
        return given
    parts = zip(*wanted) if isinstance(wanted[0], tuple) and given.ndim > 2 else [wanted]
    last: list[Hashable] = []
    for labels in parts:
        fitting = [
            dim
            for dim in given.dims
            if dim in given.coords and dim not in last and set(labels) <= set(given.indexes[dim])
        ]
        # Numbered observations hold small whole numbers too, so the closest fit wins.
        last += [min(reversed(fitting), key=given.sizes.get)] if fitting else []
    return given.transpose(..., *last)


def aligned(columns: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """Columns with each Series reindexed, so that a row means the same in all."""
    columns = {label: as_labelled(column) for label, column in columns.items()}
    series = [column for column in columns.values() if hasattr(column, "iloc")]
    if all(each.index.equals(series[0].index) for each in series):
        return columns
    if len(series) < len(columns) or not all(each.index.is_unique for each in series):
        raise ChanceError(
            "the columns have different indexes, which cannot be matched because one has "
            "duplicates or none. Join them into one DataFrame first."
        )
    index = series[0].index
    for each in series:
        index = index.union(each.index, sort=False)
    return {label: column.reindex(index) for label, column in columns.items()}


def keys_of(row_labels: Any) -> Any:
    """A number for each label, which is the same in any table."""
    pandas = sys.modules["pandas"]
    return pandas.util.hash_pandas_object(pandas.Index(row_labels), index=False).to_numpy()
