"""Keeps each released Python name working after a move or a rename. `names.py` has the table."""
