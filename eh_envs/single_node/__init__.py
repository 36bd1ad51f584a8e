"""One node that chooses its transmit power from a coarse battery gauge."""
