"""Ways to bound a program on a box."""
