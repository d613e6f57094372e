"""The stages of a task's attempt, and what they share.

In order, they are `prepare`, `run_agent`, `collect`, `verify_stage` (in `activities/receipts`),
`deliver` and `clean`. Each takes a `StageContext` and returns a report, which `stage_activity`
records in the store.
"""
