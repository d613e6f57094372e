"""Model calls: their messages, their reasoning, and their budgets."""
