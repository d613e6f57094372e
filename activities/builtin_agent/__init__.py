"""The loop of Shiftboss's own agents: a model call, the tool calls that it asks for, and again.

`model_call` and `tool_call` hold the loop's rules. They work on an `AgentTurn`, which is either a
task's turn (`task_turn`) or an invocation that belongs to no task (`invocation_turn`).
"""
