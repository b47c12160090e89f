"""How an optimum moves with the data and the inputs."""
