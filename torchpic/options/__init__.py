"""The options: each declared once, with its default, its check and its help."""
