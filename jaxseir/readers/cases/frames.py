"""A pandas DataFrame as a table of text, so that it is read by the same rules as a file."""

from typing import TYPE_CHECKING

from jaxseir.errors import InputError
from jaxseir.readers.tables import TextTable, check_size
from jaxseir.readers.text import printable
from jaxseir.readers.workbooks import cell_text

if TYPE_CHECKING:
    import pandas as pd


def frame_table(frame: "pd.DataFrame | pd.Series") -> TextTable:
    """Turn a DataFrame into a table. An index that is more than row numbers gives columns too."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise InputError(f"Expected a path or a pandas DataFrame, not a {type(frame).__name__}.")
    frame = pd.DataFrame(frame)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    check_size("the DataFrame", *frame.shape)
    if frame.empty:
        raise InputError("The DataFrame is empty. Check the filter that made it.")
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    rows = [(i, [cell_text(value) for value in row]) for i, row in enumerate(values, 1)]
    header = [printable(cell_text(name)) for name in frame.columns]
    return TextTable("the DataFrame", header, [row for row in rows if any(row[1])])
