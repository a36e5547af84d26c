"""Reading the moderators of units that a fit did not see. Fitted units do not need them."""

from typing import Any

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Ints
from mktbayes.panel._formula.terms import Terms
from mktbayes.panel._table import Table


def screen_moderators(table: Table, data: Any, moderators: Terms, key: str, rows: Ints) -> None:
    """Add the moderators' columns from `data` to `table`, and screen the new units' `rows`."""
    if not len(rows) or not moderators.variables:
        return
    try:
        table.columns |= Table(data, [], moderators.variables, table.missing).columns
    except DataError as error:
        label = table.take(key, rows).iloc[0]
        raise DataError(f"{key}={label} is new, and so needs its moderators. {error}") from None
    moderators.screen(table, rows, " for a new unit")
