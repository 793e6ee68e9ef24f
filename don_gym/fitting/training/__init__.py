"""One error to lower, and the two optimisers that lower it."""
