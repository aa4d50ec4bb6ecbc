"""The base of every result that shows itself as a report."""

from abc import ABC, abstractmethod

from linmod.display.document import Document
from linmod.display.html import as_html
from linmod.display.text import as_text


class Printable(ABC):
    """Prints as text in a terminal, and as a table in a notebook."""

    @abstractmethod
    def _document(self) -> Document: ...

    def as_text(self) -> str:
        """The report as plain text."""
        return as_text(self._document())

    def as_html(self) -> str:
        """The report as HTML."""
        return as_html(self._document())

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
