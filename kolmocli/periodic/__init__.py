"""The engine: orbit, transitions, covariance and transients by time-parallel collocation."""
