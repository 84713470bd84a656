"""A table that is a matrix of numbers, perhaps with names for its rows and columns."""

from typing import TYPE_CHECKING

from dot.io.header import UnclearHeader
from dot.io.options import Reading
from dot.io.table import open_table
from dot.io.table_labels import label_column, row_names, without_remarks

if TYPE_CHECKING:
    import pandas


def table_of_numbers(path: str, is_costs: bool) -> "pandas.DataFrame":
    import pandas

    try:
        table = open_table(path, Reading())
    except UnclearHeader:
        if not is_costs:
            raise
        table = open_table(path, Reading(header=False))  # such as 0, 1, 2: as a header it would leave a row missing
        if len(table) != len(table.columns):
            table = open_table(path, Reading(header=True))
            if len(table) != len(label_column(table, table.columns, are_masses=False)[1]):
                raise
    label, columns = label_column(table, table.columns, are_masses=False)
    columns = without_remarks(table, columns)
    table.skip_totals(label, columns)
    values = table.numbers(columns, may_be_infinite=is_costs)
    header = [table.names[column] for column in columns] if table.names else None
    rows = row_names(table, label) or (header if is_costs and len(values) == len(columns) else None)
    return pandas.DataFrame(values, rows, header)
