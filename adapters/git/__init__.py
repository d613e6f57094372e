"""Works with git: the git program moves and merges, and dulwich reads refs and objects.

`origin.py` is the user's repo, `mirror.py` is Shiftboss's bare copy of it, and `clone.py` makes an
agent's clone from the mirror. `collect.py` turns what the agent left into one commit.
"""
