"""The demonstrations, initial states and disturbances that a network is trained on."""
