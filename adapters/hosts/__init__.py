"""The machines on which agents run: the worker's own, SSH hosts and fleet members."""
