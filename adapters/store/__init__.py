"""Stores the facts in SQLite or PostgreSQL: tasks, their events, slots, the outbox and usage.

Start at `store.py`, which holds all the parts. `schema.py` has the tables, and `transaction.py`
shows what happens when a task changes.
"""
