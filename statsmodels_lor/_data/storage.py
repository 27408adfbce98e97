"""The stored format: versioned dictionaries of plain values and NumPy arrays.

Pickles name only public classes, and hold pandas objects in the form below, so that
neither this package's inner layout nor that of pandas is part of the format.
"""

import datetime
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from .._typing import State

#: Raise this whenever an earlier release would misread a new file. Format 2 has the layout
#: of format 1, with further keys: the degrees of freedom, ``firth``, the design, and more.
FORMAT = 2


def stamp(**state: Any) -> State:
    """A state marked with the current format."""
    return {"format": FORMAT, **state}


def current(state: dict[str, Any]) -> State:
    """A stored state in the current format. Migrations from older ones belong here."""
    if state.get("format") not in range(1, FORMAT + 1):
        raise ValueError(
            f"This object was saved in format {state.get('format')}, and this release "
            f"of statsmodels-lor reads up to format {FORMAT}. Upgrade statsmodels-lor."
        )
    return state


def _portable_zone(zone: Any) -> Any:
    """A time zone that needs no pytz, which pandas 2 uses and pandas 3 does not install."""
    if not type(zone).__module__.startswith("pytz"):
        return zone
    if zone.zone in (None, "UTC"):
        return datetime.timezone(zone.utcoffset(None))
    return zoneinfo.ZoneInfo(zone.zone)


def portable(value: Any) -> Any:
    """A label with any time zone in a form that every environment can load."""
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return value.astimezone(_portable_zone(value.tzinfo))
    return value


def pack_labelled(table: pd.Series | pd.DataFrame) -> State:
    """Numbers with labels, as plain values."""
    across = table.name if table.ndim == 1 else pack(table.columns)
    return {"values": table.to_numpy(), "index": pack(table.index), "across": across}


def unpack_labelled(packed: State) -> pd.Series | pd.DataFrame:
    values, index, across = packed["values"], unpack(packed["index"]), packed["across"]
    if values.ndim == 1:
        return pd.Series(values, index, name=across)
    return pd.DataFrame(values, index, unpack(across))


def pack(value: Any) -> Any:
    """A pandas index, column or frame as plain values. Anything else is unchanged."""
    if isinstance(value, pd.DataFrame):
        return {"kind": "frame", "columns": [pack(value[name]) for name in value]}
    if isinstance(value, pd.MultiIndex):
        levels = [pack(value.get_level_values(i)) for i in range(value.nlevels)]
        return {"kind": "multi", "levels": levels}
    if not isinstance(value, pd.Index | pd.Series):
        return value
    kind = "index" if isinstance(value, pd.Index) else "series"
    packed: dict[str, Any] = {"kind": kind, "name": value.name}
    array = value.array
    if isinstance(array, pd.Categorical):
        levels = pack(array.categories)
        return packed | {"codes": array.codes, "levels": levels, "ordered": array.ordered}
    if isinstance(value.dtype, pd.DatetimeTZDtype):
        moments = pd.DatetimeIndex(value)
        zone = _portable_zone(moments.tz)
        return packed | {"values": moments.tz_convert(None).to_numpy(), "tz": zone}
    if value.dtype == object and pd.api.types.infer_dtype(value) == "datetime":
        return packed | {"values": np.array([portable(v) for v in value], dtype=object)}
    return packed | {"values": np.asarray(array)}


def unpack(packed: Any) -> Any:
    """The inverse of `pack`, except that columns and frames are renumbered."""
    if not isinstance(packed, dict):
        return packed
    if packed["kind"] == "frame":
        return pd.concat([unpack(column) for column in packed["columns"]], axis=1)
    if packed["kind"] == "multi":
        return pd.MultiIndex.from_arrays([unpack(level) for level in packed["levels"]])
    if "codes" in packed:
        levels = unpack(packed["levels"])
        values = pd.Categorical.from_codes(packed["codes"], levels, packed["ordered"])
    else:
        values = packed["values"]
    if "tz" in packed:
        values = pd.DatetimeIndex(values, tz="UTC").tz_convert(packed["tz"]).array
    if packed["kind"] == "index":
        return pd.Index(values, name=packed["name"], tupleize_cols=False)
    return pd.Series(values, name=packed["name"])
