"""The three wire formats, each of which is read into the neutral form and written from it."""
