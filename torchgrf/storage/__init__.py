"""The file format of a posterior, which docs/saving.md describes."""
