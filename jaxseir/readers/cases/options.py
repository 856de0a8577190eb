"""The options of the case reader: keywords of `cases`, keys under [fit] and flags, under the same names."""

import datetime
import re
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from jaxseir.errors import InputError, suggest
from jaxseir.readers.cases.words import month_number

_LENGTH = re.compile(r"\s*(\d{1,4}(?:\.\d+)?)?\s*(day|week|month|year)s?\s*", re.IGNORECASE)


def parse_length(text: str) -> tuple[float, str]:
    """`"2 weeks"` as `(2.0, "weeks")`."""
    match = _LENGTH.fullmatch(text)
    if not match or float(match[1] or 1) == 0:
        raise ValueError("write a length such as '7 days' or '1 month', or 'between'")
    return float(match[1] or 1), match[2].lower() + "s"


class CaseOptions(BaseModel):
    """How to read a case file. Whatever is left out is worked out from the file, as the manual says."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    column: str | None = None
    time: str | None = None
    time_unit: Literal["days", "weeks", "months", "years"] | None = None
    where: dict[str, list[str]] | None = None
    date_marks: Literal["start", "end"] | None = None
    first: datetime.date | float | None = None
    last: datetime.date | float | None = None
    interval: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    week_system: Literal["iso", "mmwr"] | None = None
    year: int | None = Field(default=None, ge=1000, le=2999)
    year_starts: int | None = Field(default=None, ge=1, le=12)
    cumulative: bool | None = None
    line_list: bool | None = None
    repeats: Literal["first", "last", "sum"] | None = None
    negative: Literal["keep", "missing"] | None = None
    empty: Literal["missing", "zero"] | None = None
    dash: Literal["missing", "zero"] | None = None
    missing: list[str] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    hidden: Literal["read", "skip"] | None = None
    encoding: str | None = None

    @classmethod
    def of_any_table(cls) -> tuple[str, ...]:
        """Name the options that do not concern time, and so apply to pyramids, matrices and lists too."""
        return "column", "where", "repeats", "empty", "dash", "missing", "decimal", "sheet", "hidden", "encoding"

    @classmethod
    def checked(cls, options: dict[str, Any]) -> Self:
        """Return the options, or raise an InputError about the first that is wrong."""
        try:
            return cls(**options)
        except ValidationError as error:
            problem = error.errors()[0]
            name = str(problem["loc"][0])
            if problem["type"] == "extra_forbidden":
                raise InputError(f"Unknown option {name!r}. {suggest(name, cls.model_fields)}") from None
            reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            raise InputError(f"`{name}` cannot be {options[name]!r}: {reason}.") from None

    @field_validator("time", mode="before")
    @classmethod
    def _several_columns(cls, value: object) -> object:
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else value

    @field_validator("time_unit", mode="before")
    @classmethod
    def _plural(cls, value: object) -> object:
        return value.lower().removesuffix("s") + "s" if isinstance(value, str) else value

    @field_validator("week_system", "date_order", mode="before")
    @classmethod
    def _any_case(cls, value: object) -> object:
        return value.lower() if isinstance(value, str) else value

    @field_validator("year_starts", mode="before")
    @classmethod
    def _month(cls, value: object) -> object:
        return month_number(value) or value if isinstance(value, str) else value

    @field_validator("missing", mode="before")
    @classmethod
    def _texts(cls, value: object) -> list[str] | None:
        if value is None:
            return None
        return [str(item) for item in (value if isinstance(value, list | tuple | set) else [value])]

    @field_validator("where", mode="before")
    @classmethod
    def _conditions(cls, value: object) -> object:
        if isinstance(value, dict):
            return {name: cls._texts(wanted) for name, wanted in value.items()}
        if not isinstance(value, str | list | tuple):
            return value
        conditions: dict[str, list[str]] = {}
        for condition in cls._texts(value) or ():
            name, equals, wanted = condition.partition("=")
            if not equals or not name.strip():
                raise ValueError("write COLUMN=VALUE, as in region=London")
            conditions.setdefault(name.strip(), []).append(wanted.strip())
        return conditions

    @field_validator("first", "last", mode="before")
    @classmethod
    def _date_or_number(cls, value: object) -> object:
        if isinstance(value, datetime.datetime):
            return value.date()
        if value is None or isinstance(value, datetime.date):
            return value
        try:
            if re.fullmatch(r"-?\d{1,7}(\.\d*)?", str(value)):
                return float(str(value))
            return datetime.date.fromisoformat(str(value))
        except ValueError:
            raise ValueError("write a date such as 1950-01-31, or a number") from None

    @field_validator("interval")
    @classmethod
    def _length(cls, value: str | None) -> str | None:
        if value not in (None, "between"):
            parse_length(str(value))
        return value
