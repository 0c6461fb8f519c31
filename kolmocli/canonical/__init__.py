"""The paper's matrix algorithms, in ball arithmetic. Nothing here knows about models."""
