"""The built-in code review: its reviewers, their input and their findings."""
