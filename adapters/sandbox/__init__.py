"""Confines agents, set-up and checks with bubblewrap."""
