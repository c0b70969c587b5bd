"""What to build from what, and the harness that every job runs in."""
