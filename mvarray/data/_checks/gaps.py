"""The option ``missing``: what a call does about NaN in its data."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

from mvarray._options import check_choice

Missing: TypeAlias = Literal["raise", "drop", "pairwise", "ml"]
MissingPairwise: TypeAlias = Literal["raise", "drop", "pairwise"]
MissingDrop: TypeAlias = Literal["raise", "drop"]
MissingML: TypeAlias = Literal["raise", "drop", "ml"]

_MEANINGS = {
    "drop": "to use the complete rows",
    "pairwise": "to use the observed pairs or coordinates",
    "ml": "for maximum likelihood over all observed values",
}


class Gaps(NamedTuple):
    """A call's choice, and what else it offers. The default is a call with no such option."""

    missing: Missing = "raise"
    choices: tuple[str, ...] = ()
    spelling: str = 'missing="{}"'
    """How the user would type a choice."""

    @property
    def are_refused(self) -> bool:
        return self.missing == "raise"

    @property
    def remedy(self) -> str:
        offers = [
            f"{self.spelling.format(choice)} {_MEANINGS[choice]}"
            for choice in self.choices
            if choice in _MEANINGS
        ]
        return "Drop the row or replace the value" + (
            f", or pass {', or '.join(offers)}." if offers else "."
        )

    def in_place(self) -> "Gaps":
        """The same leave to hold NaN, with no row taken out: for a result for each row."""
        return self._replace(missing="pairwise") if self.missing == "drop" else self


REFUSED = Gaps()
ALLOWED = Gaps("pairwise")


def check_missing(missing: Any, choices: Sequence[Missing]) -> Gaps:
    return Gaps(check_choice("missing", missing, choices), tuple(choices))
