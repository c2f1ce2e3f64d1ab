"""Users' own tables, as people really save them."""

from mtad_jax.tables.options import Layout, ReadOptions
from mtad_jax.tables.table import Series, Table, read_table

__all__ = ["Layout", "ReadOptions", "Series", "Table", "read_table"]
