"""The papers' simulation studies, run again beside their published figures."""

#: Each table's module and the function there that describes it.
TABLES = {
    "zucker-2004-table1": ("zucker", "table_1"),
    "zucker-2004-table2": ("zucker", "table_2"),
    "meier-2003-table1": ("meier", "table_1"),
    "meier-2003-figure1": ("meier", "figure_1"),
    "hirst-1998-table5.5": ("hirst", "table_5_5"),
    "hirst-1998-table5.6": ("hirst", "table_5_6"),
    "hirst-1998-table5.8": ("hirst", "table_5_8"),
}
