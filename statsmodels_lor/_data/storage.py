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
#: Format 3 adds the observed information, the reference of joint tests, and notes.
FORMAT = 3


def stamp(**state: Any) -> State:
    """Return a state that is marked with the current format."""
    return {"format": FORMAT, **state}


def current(state: dict[str, Any]) -> State:
    """Return a stored state, or raise if this release cannot read its format."""
    if state.get("format") not in range(1, FORMAT + 1):
        raise ValueError(
            f"This object was saved in format {state.get('format')}, and this release "
            f"of statsmodels-lor reads up to format {FORMAT}. Upgrade statsmodels-lor."
        )
    return state


def unstamped(state: State) -> State:
    """Return a stored state without its format, which some older files do not have."""
    checked = current({"format": 1} | state)
    return {key: value for key, value in checked.items() if key != "format"}


def _portable_zone(zone: Any) -> Any:
    """Return a time zone without pytz, which pandas 2 uses and pandas 3 lacks."""
    if not type(zone).__module__.startswith("pytz"):
        return zone
    if zone.zone in (None, "UTC"):
        return datetime.timezone(zone.utcoffset(None))
    return zoneinfo.ZoneInfo(zone.zone)


def portable(value: Any) -> Any:
    """Return a label, with any time zone in a form that every environment can load."""
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return value.astimezone(_portable_zone(value.tzinfo))
    return value


def pack_labelled(labelled: pd.Series | pd.DataFrame) -> State:
    """Return a Series or DataFrame of numbers as plain values, with its labels."""
    across = labelled.name if labelled.ndim == 1 else pack(labelled.columns)
    return {"values": labelled.to_numpy(), "index": pack(labelled.index), "across": across}


def unpack_labelled(packed: State) -> pd.Series | pd.DataFrame:
    """Return the Series or DataFrame that `pack_labelled` packed."""
    values, index, across = packed["values"], unpack(packed["index"]), packed["across"]
    if values.ndim == 1:
        return pd.Series(values, index, name=across)
    return pd.DataFrame(values, index, unpack(across))


def pack(value: Any) -> Any:
    """Return a pandas index, column or frame as plain values, and anything else as is."""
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
    """Return what `pack` packed. The rows of a column or frame are numbered from zero."""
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
