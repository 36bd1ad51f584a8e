"""Writes a task's model for other solvers: as sparse arrays, Cassandra's .pomdp or MADP's .dpomdp."""

from eh_baselines.export.exporting import DEFAULT_POMDP_DISCOUNT, FORMATS, Summary, default_format, export, formats

__all__ = ["DEFAULT_POMDP_DISCOUNT", "FORMATS", "Summary", "default_format", "export", "formats"]
