"""Races, and comparisons of agents."""
