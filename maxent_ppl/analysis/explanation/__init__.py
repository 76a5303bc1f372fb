"""What a network's task forces on its neurons, and how much structure it has beyond that."""
