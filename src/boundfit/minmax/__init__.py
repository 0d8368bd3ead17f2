"""Min-max problems. Start with `solve`, which picks an oracle for `exchange`. The paper is in `two_stage`."""
