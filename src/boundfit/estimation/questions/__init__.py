"""What a user can ask. Each question asks a `FeasibleSet` for objectives, and words the result."""
