"""One step with an effect each. Every one can be repeated after a crash."""
