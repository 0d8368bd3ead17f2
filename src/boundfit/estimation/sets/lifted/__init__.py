"""The engines that work on the lifted program, in which every uncertain signal value is a variable."""
