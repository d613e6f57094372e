"""Keeps a task's issue and pull request up to date, and starts repairs."""
