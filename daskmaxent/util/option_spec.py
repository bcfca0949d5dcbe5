"""How an option is declared: once, as a field with its type, default, help and check.

The command line's flags and the keywords of `train` are both made from these fields.
"""

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields
from inspect import Parameter
from typing import Annotated, Any, NamedTuple, Self, get_args, get_origin

from daskmaxent.errors import InputError

_SIZE = re.compile(r"(\d+\.?\d*|\.\d+) ?(?:([KMGT])(?:I?B)?|B)?")
_BYTES_PER_UNIT = {None: 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40}

Check = Callable[[str, Any], Any]
"""Takes a flag and its value. It returns the value to use, or raises `InputError`."""


class Option(NamedTuple):
    """Makes a field or a parameter into a flag, as in `Annotated[int, Option(...)]`."""

    help: str
    metavar: str | None = None
    check: Check | None = None
    in_prepare: bool = True
    """Whether `prepare` takes it as well as `train`."""
    flags: tuple[str, ...] = ()
    """If this is empty, the flag is made from the field's name."""


class OptionSpec(NamedTuple):
    """All that the declaration of one field or parameter says."""

    name: str
    type: Any
    default: Any
    option: Option | None
    """This is None for a keyword that has no flag."""

    @classmethod
    def of(cls, name: str, annotation: Any, default: Any) -> "OptionSpec":
        if get_origin(annotation) is not Annotated:
            return cls(name, annotation, default, None)
        value_type, option = get_args(annotation)
        return cls(name, value_type, default, option)

    def checked(self, value: Any) -> Any:
        check = getattr(self.option, "check", None)  # A positional argument has no `check`.
        return check(flag_name(self.name), value) if check and value is not None else value


@dataclass
class OptionGroup:
    """Options that are checked when the group is made.

    A value of None leaves the choice to a prepared corpus, a prior or the default.
    """

    @classmethod
    def specs(cls) -> Iterator[OptionSpec]:
        for field in fields(cls):
            default = Parameter.empty if field.default is MISSING else field.default
            yield OptionSpec.of(field.name, field.type, default)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Make the group from those of the keywords that belong to it."""
        names = [field.name for field in fields(cls) if field.name in keywords]
        return cls(**{name: keywords[name] for name in names})

    def __post_init__(self) -> None:
        for spec in self.specs():
            setattr(self, spec.name, spec.checked(getattr(self, spec.name)))


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def whole_number(minimum: int, maximum: int | None = None) -> Check:
    def check(flag: str, value: Any) -> int:
        with suppress(TypeError):
            number = operator.index(value)
            if minimum <= number and (maximum is None or number <= maximum):
                return number
        wanted = f"of {minimum} or more" if maximum is None else f"from {minimum} to {maximum:,}"
        raise InputError(f"{flag} is {value!r}; give a whole number {wanted}")

    return check


def whole_numbers(flag: str, value: Any, maximum: int) -> tuple[int, ...]:
    """Accept one number, a sequence of numbers, or text such as `1,1,2`."""
    if isinstance(value, str):
        value = [int(part) if part.strip().isdecimal() else part for part in value.split(",")]
    values = value if isinstance(value, Sequence) and value else [value]
    check = whole_number(1, maximum)
    return tuple(check(flag, number) for number in values)


def not_negative(flag: str, value: float) -> float:
    if not 0 <= value < math.inf:
        raise InputError(f"{flag} is {value}; give a finite number of 0 or more")
    return value


def valid_text(flag: str, text: str) -> str:
    """The shell may pass bytes that are no text."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InputError(f"{flag} is not valid UTF-8; check the terminal's encoding") from None
    return text


def byte_size(flag: str, value: Any) -> int:
    """Accept a number of bytes, or text such as 2G, 1.5GiB or 500M. Units are powers of 1,024."""
    if isinstance(value, int) and not isinstance(value, bool) and value > 0:
        return value
    size = 0
    if match := _SIZE.fullmatch(str(value).strip().upper()):
        number, unit = match.groups()
        size = int(float(number) * _BYTES_PER_UNIT[unit])
    if not size:
        raise InputError(f"{flag} is {value!r}; give a size such as 2G or 500M")
    return size
