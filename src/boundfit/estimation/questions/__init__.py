"""What a user can ask. Each question states objectives for a `FeasibleSet`, and puts its answers in words."""
