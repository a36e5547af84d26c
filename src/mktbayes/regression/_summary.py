"""An estimate's summary, as text and as HTML."""

from dataclasses import dataclass
from html import escape
from textwrap import fill

import pandas as pd

FORMATS = {"z": "{:.2f}", "t": "{:.2f}", "p_value": "{:.3f}"}


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as a report: `facts`, the coefficients' `table`, and `notes`."""

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    notes: list[str]

    def as_text(self) -> str:
        width = max(map(len, self.facts))
        heading = [f"{name:<{width}}  {value}" for name, value in self.facts.items()]
        notes = [fill(note, 100) for note in self.notes]
        parts = [[self.title], heading, [self._formatted_table().to_string()], notes]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.as_text())}</pre>"

    def _formatted_table(self) -> pd.DataFrame:
        formatted = {
            name: column.map(FORMATS.get(str(name), "{:.4g}").format, na_action="ignore")
            for name, column in self.table.items()
        }
        return pd.DataFrame(formatted).fillna("")
