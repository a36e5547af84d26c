"""Units that a fit did not see, which need their moderators where the others do not."""

from typing import Any

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Ints
from mktbayes.panel._formula import Terms
from mktbayes.panel._table import Table


def screen_moderators(table: Table, data: Any, moderators: Terms, key: str, rows: Ints) -> None:
    """Adds their columns from `data`, the table's source, if there are any `rows` of new units."""
    if not len(rows) or not moderators.variables:
        return
    try:
        table.columns |= Table(data, [], moderators.variables, table.missing).columns
    except DataError as error:
        label = table.take(key, rows).iloc[0]
        raise DataError(f"{key}={label} is new, and so needs its moderators. {error}") from None
    moderators.screen(table, rows, " for a new unit")
