"""State feedback, and its loop with an observer."""
