"""What a task's processes are held to. Outposts load this, so it uses only the standard library."""
