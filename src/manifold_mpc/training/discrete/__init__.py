"""Training `auto` for a plant with discrete control inputs."""
