"""What a network's function forces on its neurons, and how much structure it has beyond that."""
