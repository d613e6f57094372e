"""The tools that the config gives to built-in agents.

The tools are the operator's own, and run outside any sandbox.
"""
