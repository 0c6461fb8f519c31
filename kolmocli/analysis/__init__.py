"""Questions put to an approximation: quantiles, probabilities, densities, sensitivities."""
