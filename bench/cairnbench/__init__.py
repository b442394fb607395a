"""Cairn beside other vector search libraries, on the same data in the same run."""
