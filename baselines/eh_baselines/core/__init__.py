"""What a family hands to the shared machinery: its record, and the types in it."""
