"""From a formula and a frame to sorted, validated arrays."""
