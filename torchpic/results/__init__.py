"""What a fit found: its predictions, its summary and its saved form."""
