"""The solvers for problems with discrete control inputs."""
