"""A task, the commands that change it, and its state machine."""
