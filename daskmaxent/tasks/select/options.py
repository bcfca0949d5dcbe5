"""The options of `select`, which say how much to keep."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

from daskmaxent.errors import InputError
from daskmaxent.options import TopicModeOption
from daskmaxent.util.option_spec import Option, OptionGroup, not_negative


def _check_fraction(flag: str, value: float) -> float:
    if not 0 <= value <= 1:
        raise InputError(f"{flag} is {value}; give a number from 0 to 1, such as 0.2 for a fifth")
    return value


@dataclass
class SelectOptions(OptionGroup):
    fraction: Annotated[
        float | None,
        Option(
            "Keep the best X of the records that have words, from 0 to 1.", "X", _check_fraction
        ),
    ] = None
    max_perplexity: Annotated[
        float | None, Option("Keep the records whose perplexity is at most P.", "P", not_negative)
    ] = None
    min_perplexity: Annotated[
        float | None,
        Option(
            "First drop the records whose perplexity under MODEL is below P, such as repeated "
            "phrases [none].",
            "P",
            not_negative,
        ),
    ] = None
    against: Annotated[
        Any,
        Option(
            "Divide each perplexity by that under this model of general text, for --fraction and "
            "--max-perplexity [none].",
            "GENERAL",
        ),
    ] = None
    topic_mode: TopicModeOption = "predict"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fraction is not None and self.max_perplexity is not None:
            raise InputError("Give either --fraction or --max-perplexity, not both")
        if self.fraction is None and self.max_perplexity is None and self.min_perplexity is None:
            raise InputError("Say how much to keep, with either --fraction or --max-perplexity")
        highest = math.inf if self.max_perplexity is None or self.against else self.max_perplexity
        if (self.min_perplexity or 0) > highest:
            raise InputError("--min-perplexity is above --max-perplexity, so nothing would be kept")
