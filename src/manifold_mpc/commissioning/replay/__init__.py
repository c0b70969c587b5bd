"""Running a saved controller along a machine's log."""
