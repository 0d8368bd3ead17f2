"""The engine that searches the parameters alone, and gets every signal by simulation (single shooting)."""
