"""Runs one process tree so that it outlives the worker."""
