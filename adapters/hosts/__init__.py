"""The worker's connections to its SSH hosts."""
