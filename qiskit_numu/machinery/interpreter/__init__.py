"""What the methods that evolve a state share: programs of steps, and their interpreter."""
