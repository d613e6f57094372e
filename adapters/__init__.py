"""The outside world: store, engine, git, models, processes and files."""
