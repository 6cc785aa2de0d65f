"""Ways to sort units into groups, and the criteria that count them."""
