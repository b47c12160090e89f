"""The one least-squares engine, from a problem to a result with its covariance."""
