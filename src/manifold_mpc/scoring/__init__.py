"""The error tables and ranks of controllers."""
