"""Bytes to a table: formats, dialects, cells, and the limits on their size."""
