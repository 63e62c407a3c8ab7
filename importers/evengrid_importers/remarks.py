"""Notes that hold for many elements, gathered so that each is told once."""

from collections import defaultdict

from evengrid_grid.notes import listed
from evengrid_importers.network import SourceNetwork


class Remarks:
    def __init__(self, network: SourceNetwork) -> None:
        self._network = network
        self._subjects: dict[str, dict[str, None]] = defaultdict(dict)
        self._grave: set[str] = set()

    def note(self, text: str, subject: object) -> None:
        self._subjects[text][str(subject)] = None

    def caveat(self, text: str, subject: object) -> None:
        """For what may make the results differ from its source's."""
        self._grave.add(text)
        self.note(text, subject)

    def tell(self) -> None:
        for text, subjects in self._subjects.items():
            note = f"{text}: {listed(list(subjects), 3)}"
            if text in self._grave:
                self._network.caveat(note)
            else:
                self._network.notes.append(note)
        self._subjects.clear()
