"""Judges the entries of a race."""
