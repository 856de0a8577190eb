"""The type of a command's summary."""

from typing import Any, TypeAlias

#: The fields of a summary.json: numbers, text, arrays, and lists and dicts of them. The manual lists each command's.
Summary: TypeAlias = dict[str, Any]
