"""Where mass lives, and the cost of moving it as an operator."""
