"""Reading and evaluating formulas."""
