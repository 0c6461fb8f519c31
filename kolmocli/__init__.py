"""Periodic normal and log-normal approximations of stochastic differential equations."""
