"""The model calls and tool calls of Shiftboss's own agents."""
