"""Gathers the evidence for a receipt: the checks, the new tests, and a member's artifacts."""
