"""What agents are told, and the tools and invocations of the built-in ones."""
