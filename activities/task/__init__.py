"""The stages of a task's attempt, and what they share. `verify` is in `activities/receipts`."""
