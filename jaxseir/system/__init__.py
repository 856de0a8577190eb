"""A scenario as one hybrid system: the layout of its state, its vector field, and the times at which it jumps."""
