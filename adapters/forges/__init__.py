"""Gitea, Forgejo and GitHub, behind one Protocol."""
