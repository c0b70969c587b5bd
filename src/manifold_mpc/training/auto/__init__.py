"""The rounds of `auto`: training, falsification and distillation."""
