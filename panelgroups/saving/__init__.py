"""Between the package's objects and the documents of the file format."""
