"""Evidence about the methods on a user's own problem."""
