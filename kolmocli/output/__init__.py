"""Results as CSV, JSON, terminal summaries and plots."""
