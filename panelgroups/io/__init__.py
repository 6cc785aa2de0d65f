"""The file format. It knows no results class."""
