"""Runs the steps of a pipeline, and the built-in code review."""
