"""Min-max problems whose inner program uses the decision."""
