"""Receipts, their verdicts and their warnings."""
