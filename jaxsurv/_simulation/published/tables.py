"""The published studies, by the names that `jaxsurv reproduce` takes."""

from jaxsurv._data.messages import listing, nearest
from jaxsurv._exceptions import DataError
from jaxsurv._simulation.published import hirst, meier, zucker
from jaxsurv._simulation.published.comparison import Table

TABLES = {
    "zucker-2004-table1": zucker.table_1,
    "zucker-2004-table2": zucker.table_2,
    "meier-2003-table1": meier.table_1,
    "meier-2003-figure1": meier.figure_1,
    "hirst-1998-table5.5": hirst.table_5_5,
    "hirst-1998-table5.6": hirst.table_5_6,
    "hirst-1998-table5.8": hirst.table_5_8,
}


def find_table(name: str) -> Table:
    if name not in TABLES:
        raise DataError(
            f"There is no table {name!r}.{nearest(name, TABLES)} The tables are "
            f"{listing(TABLES, 10)}."
        )
    return TABLES[name]()
