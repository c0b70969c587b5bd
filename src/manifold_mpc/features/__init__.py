"""From the table of policies to x* and to training sets."""
