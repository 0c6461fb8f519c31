"""Whether the covariance is positive definite: verdicts, certificates, their checker, proofs."""
