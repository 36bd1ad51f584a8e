"""Many nodes that share a collision channel and never hear each other."""
