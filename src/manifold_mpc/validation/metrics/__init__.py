"""The measures that a verdict is made of."""
