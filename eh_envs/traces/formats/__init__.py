"""From a file or a pandas object to `Readings`; `sources` is the way in. Nothing here knows of slots or models."""
