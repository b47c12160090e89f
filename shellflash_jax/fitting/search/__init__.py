"""The way from a start to the optimum: coordinates, residuals and the optimisers."""
