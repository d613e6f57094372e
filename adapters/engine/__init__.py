"""The Temporal server: getting it, running it and talking to it."""
