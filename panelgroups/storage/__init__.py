"""The file format. It knows documents of plain values, and no class of the package."""
