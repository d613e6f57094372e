"""The store owns the facts: tasks, their events, slots, the outbox and usage."""
