"""Nodes on a collision channel that learn all batteries at random SYNC slots."""
