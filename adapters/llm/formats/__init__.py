"""The three wire formats. Each reads and writes the neutral form, as a client and as a server."""
