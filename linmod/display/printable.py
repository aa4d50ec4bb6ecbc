"""The base of every result that shows itself as a report."""

from abc import ABC, abstractmethod

import pandas as pd

from linmod.display.delimited import as_csv
from linmod.display.document import Cells, Document
from linmod.display.html import as_html
from linmod.display.latex import as_latex
from linmod.display.markdown import as_markdown
from linmod.display.text import as_text
from linmod.errors import InferenceError
from linmod.options import checked


class Printable(ABC):
    """Prints as text in a terminal, and as a table in a notebook."""

    @abstractmethod
    def _document(self) -> Document: ...

    def as_text(self) -> str:
        """The report as plain text.

        Returns
        -------
        str
            The text that `print` shows, with no rows left out.
        """
        return as_text(self._document())

    def as_html(self) -> str:
        """The report as HTML.

        Returns
        -------
        str
            A fragment to put in a page. It takes its colours from that page.
        """
        return as_html(self._document())

    def as_markdown(self) -> str:
        """The report as Markdown.

        Returns
        -------
        str
            Text with tables in GitHub's style.
        """
        return as_markdown(self._document())

    @checked
    def as_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """The report as LaTeX.

        Parameters
        ----------
        caption, label : str, optional
            With either, the report is a numbered, floating table. The caption is plain text.

        Returns
        -------
        str
            Code for a document that loads the packages booktabs and graphicx.
        """
        return as_latex(self._document(), caption, label)

    def as_csv(self) -> str:
        """The report as comma-separated values.

        Returns
        -------
        str
            The numbers are rounded as they are printed. Text that a spreadsheet would take for a
            formula, such as "=a", gets an apostrophe in front.
        """
        return as_csv(self._document())

    def as_frame(self) -> pd.DataFrame:
        """The numbers of the report's main table.

        Returns
        -------
        DataFrame
            The numbers at full precision, where the printed report rounds them.
        """
        document = self._document()
        if document.frame is not None:
            return document.frame.copy()
        main = next((part for part in document.parts if isinstance(part, Cells)), None)
        if main is None or not main.values:
            raise InferenceError(
                "This report has no table of numbers. Use the attributes of the results that it "
                "describes, or their glance()."
            )
        return main.frame()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
