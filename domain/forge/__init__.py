"""Issues, pull requests and reviews, and the rules for repairing a pull request."""
