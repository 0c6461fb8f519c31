"""Computer-assisted proofs: a search proposes witnesses, and `trusted` verifies them."""
