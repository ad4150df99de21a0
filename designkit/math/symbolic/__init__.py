"""The algebra of observers, written once for every arithmetic."""
