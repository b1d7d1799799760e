"""Letter the cautions of a table, so that each is printed once and marks what it concerns."""

from collections.abc import Iterable
from string import ascii_lowercase

from contbal._labels import Labels, relabel_note


class Footnotes:
    """The footnotes of one table, lettered in the order in which their marks are asked for.

    Examples
    --------
    >>> footnotes = Footnotes()
    >>> footnotes.mark(["Few clusters."]), footnotes.mark(["An outlier.", "Few clusters."])
    ('[a]', '[a,b]')
    >>> footnotes.notes
    ['[a] Few clusters.', '[b] An outlier.']
    """

    def __init__(self, labels: Labels = None) -> None:
        self._labels = labels
        self._numbers: dict[str, int] = {}

    def mark(self, cautions: Iterable[str]) -> str:
        """Return what follows an estimate that has these cautions."""
        numbers = {self._numbers.setdefault(caution, len(self._numbers)) for caution in cautions}
        return f"[{','.join(map(_letter, sorted(numbers)))}]" if numbers else ""

    @property
    def notes(self) -> list[str]:
        """The cautions that have been marked, each after its letter."""
        return [
            f"[{_letter(number)}] {relabel_note(caution, self._labels)}"
            for caution, number in self._numbers.items()
        ]


def _letter(number: int) -> str:
    laps, position = divmod(number, len(ascii_lowercase))
    return ascii_lowercase[position] * (laps + 1)
