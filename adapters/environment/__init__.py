"""What a repo's commands run in: an image, installed dependencies, and its services' network.

This code runs on every kind of host, so it uses only the standard library.
"""
