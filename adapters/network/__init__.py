"""Gives a sandbox a network of its own.

`planning` decides what that network may reach, and `private_network` builds it in the supervisor.
All of it runs on SSH hosts too, so it uses only the standard library.
"""
