"""Ways to turn a loss into candidate assignments."""
